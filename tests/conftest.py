import gc
import os
import tempfile
from importlib import metadata

import filelock
import jaxtyping
import pytest
from beartype import BeartypeConf, beartype

# Set before JAX or wandb load, and inherited by the commands that the tests start.
os.environ.update(WANDB_MODE="offline", WANDB_ERROR_REPORTING="false", JAX_NUM_CPU_DEVICES="2")
os.environ.setdefault("JAX_PLATFORMS", "cpu")  # JAX_PLATFORMS=cuda,cpu tests a GPU
os.environ.setdefault(
    "JAX_COMPILATION_CACHE_DIR", os.path.join(tempfile.gettempdir(), "qrjax-tests")
)
os.environ["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0.1"
os.environ.pop("WANDB_API_KEY", None)
gc.set_threshold(50_000)  # as the commands do, since tracing makes many objects
# The tests are mostly compiling, which this XLA's older emitters do in half the time. Later
# versions abort on a flag that they do not know.
if metadata.version("jaxlib").startswith("0.10."):
    os.environ.setdefault(
        "XLA_FLAGS", "--xla_cpu_use_fusion_emitters=false --xla_backend_optimization_level=1"
    )


def checked(function):
    """Holds arrays to their annotations. JAX also fills pytrees with shardings and the like."""
    if function.__name__ in ("__init__", "check_single_arg"):
        return function
    return beartype(conf=BeartypeConf(is_pep484_tower=True))(function)


jaxtyping.install_import_hook(
    ["qrjax.chain", "qrjax.env.step", "qrjax.networks", "qrjax.ppo"], "tests.conftest.checked"
)


@pytest.fixture(autouse=True)
def only_quick_tests_check_annotations(request):
    """The checks make tracing far slower."""
    jaxtyping.config.update("jaxtyping_disable", not request.node.get_closest_marker("quick"))


@pytest.fixture(scope="session")
def trained(tmp_path_factory):
    """One training serves all workers."""
    from tests.helpers import SHORT, succeed

    base = tmp_path_factory.getbasetemp()
    base = base.parent if "PYTEST_XDIST_WORKER" in os.environ else base
    folder, printed = base / "trained", base / "trained.txt"
    with filelock.FileLock(base / "trained.lock"):
        if not printed.exists():
            output = succeed("train", *SHORT, "wandb.mode=offline", folder=folder, env={})
            printed.write_text(output, "utf-8")
    return folder, printed.read_text("utf-8")


@pytest.fixture(scope="session")
def solved(tmp_path_factory):
    from tests.helpers import succeed

    folder = tmp_path_factory.mktemp("solved") / "é, x=1"
    return folder, succeed("solve", "env=L20_tau1", folder=folder)
