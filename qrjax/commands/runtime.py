"""The JAX settings of a command: devices, hosts and the compilation cache."""

from __future__ import annotations

import contextlib
import os
from pathlib import Path
from typing import Any

from qrjax.errors import InputError

_MOST_CPU_DEVICES = 8  # more would leave each too few of the default 2,048 chains
_JOIN_SECONDS = 120


def default_devices() -> int:
    """One CPU device for each core, since XLA runs a small program on one core alone."""
    with contextlib.suppress(KeyError, ValueError):
        return int(os.environ["JAX_NUM_CPU_DEVICES"])
    cores = (
        len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    )
    return min(1 << (cores.bit_length() - 1), _MOST_CPU_DEVICES)


def configure_jax(cpu_devices: int) -> None:
    """Splits the CPU into devices and turns on the compilation cache, unless the user has."""
    import jax

    # JAX refuses once it has started, as in the later jobs of a sweep.
    if "xla_force_host_platform_device_count" not in os.environ.get("XLA_FLAGS", ""):
        with contextlib.suppress(RuntimeError):
            jax.config.update("jax_num_cpu_devices", cpu_devices)
    if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
        cache = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "qrjax"
        with contextlib.suppress(OSError):
            cache.mkdir(parents=True, exist_ok=True)
            jax.config.update("jax_compilation_cache_dir", str(cache))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.1)


def start_jax(config: dict[str, Any]) -> bool:
    """Returns whether this is the first process, the one that writes."""
    import jax

    configure_jax(config["devices"])
    hosts = config.get("distributed", {})
    coordinator = hosts.get("coordinator")
    if coordinator is None:
        if any(value is not None for value in hosts.values()):
            raise InputError(
                "distributed.coordinator is not set: give HOST:PORT of the first process, or auto."
            )
        return True
    arguments: dict[str, Any] = {"initialization_timeout": _JOIN_SECONDS}
    if coordinator != "auto":
        processes, rank = hosts["processes"], hosts["process_id"]
        if processes is None or rank is None or rank >= processes:
            raise InputError(
                f"distributed.process_id={rank} with distributed.processes={processes}: "
                "give both, the id from 0 to processes − 1."
            )
        arguments |= {
            "num_processes": processes,
            "process_id": rank,
            "cluster_detection_method": "deactivate",
        }
        arguments |= {"coordinator_address": coordinator, "coordinator_bind_address": coordinator}
    jax.config.update("jax_enable_preemption_service", False)  # it would take over SIGTERM
    try:
        jax.distributed.initialize(**arguments)
    except (ValueError, RuntimeError) as error:
        raise InputError(
            f"distributed.coordinator={coordinator} failed: {str(error).splitlines()[0]}"
        ) from None
    return jax.process_index() == 0
