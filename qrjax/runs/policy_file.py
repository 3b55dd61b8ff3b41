"""Policies on disk: NumPy arrays and a JSON header in one .npz, read without unpickling."""

from __future__ import annotations

import io
import json
import os
import zipfile
import zlib
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
from flax.traverse_util import flatten_dict, unflatten_dict

from qrjax.chain.numbering import MAX_NUMBERED_SEGMENTS, Numbering
from qrjax.chain.rules import MAX_AGE
from qrjax.errors import InputError, choice, count, flag
from qrjax.physics.hardware import Hardware
from qrjax.policies.base import Policy
from qrjax.policies.features import Clock
from qrjax.policies.networks import Network, NetworkPolicy
from qrjax.policies.table import Table
from qrjax.ppo.config import MAX_WIDTH, NETWORKS
from qrjax.runs.files import FORMAT, check_format, write_bytes
from qrjax.runs.folder import POLICY_FILE

_MAX_BYTES = 2**31


class SavedPolicy(NamedTuple):
    policy: Policy
    hardware: Hardware
    objective: str
    critic: Any = None  # its weights, kept so that training can start from here


def snapshot_path(folder: Path, update: int) -> Path:
    return folder / "policies" / f"update_{update:06d}.npz"


def save_policy(path: Path, saved: SavedPolicy) -> Path:
    policy = saved.policy
    header: dict[str, Any] = {
        "format": FORMAT,
        "env": saved.hardware.as_dict(),
        "objective": saved.objective,
    }
    if isinstance(policy, Table):
        header |= {"kind": "table", "cap": policy.numbering.cap}
        arrays = {"codes": policy.numbering.codes, "offsets": policy.numbering.offsets}
        arrays |= {"keep_bits": policy.keep_bits, "swap_bits": policy.swap_bits}
    else:
        assert isinstance(policy, NetworkPolicy)
        network = policy.network
        header |= {"kind": network.kind, "width": network.width, "swaps": network.swaps}
        header |= {"rounded": policy.rounded, "max_age": policy.max_age}
        arrays = flatten_dict({"actor": policy.params, "critic": saved.critic}, sep="/")
        arrays["clock"] = np.array(policy.clock, np.float32)
    arrays = {name: array for name, array in arrays.items() if array is not None}
    content = io.BytesIO()
    np.savez_compressed(
        content, header=np.frombuffer(json.dumps(header).encode(), np.uint8), **arrays
    )
    return write_bytes(path, content.getvalue())


def _table(header: dict[str, Any], arrays: dict[str, Any], segments: int) -> Table:
    count("segments", segments, 1, MAX_NUMBERED_SEGMENTS)
    numbering = Numbering(
        arrays["codes"], arrays["offsets"], count("cap", header["cap"], 1, MAX_AGE)
    )
    keep, swap = arrays["keep_bits"], arrays.get("swap_bits")
    whole = all(array.ndim == 1 and array.dtype.kind in "iu" for array in arrays.values())
    if not whole or len(numbering.codes) != len(numbering.offsets):
        raise ValueError("its table is malformed")
    # Each shape takes cap^k entries, so the sizes tell a table that was cut or mislabelled.
    sizes = set(np.diff(np.sort(numbering.offsets), append=len(keep)).tolist())
    if not sizes <= {numbering.cap**k for k in range(segments + 1)} or (
        swap is not None and len(swap) != len(keep)
    ):
        raise ValueError("its table does not match its age cap")
    return Table(numbering, keep, swap, segments)


def _network(header: dict[str, Any], arrays: dict[str, Any], segments: int) -> tuple[Policy, Any]:
    kind = choice("kind", header["kind"], NETWORKS[1:])
    width = count("width", header["width"], 1, MAX_WIDTH)
    network = Network(kind, width, flag("swaps", header["swaps"]))
    tree = unflatten_dict(arrays, sep="/")
    if not all(array.dtype == np.float32 and np.isfinite(array).all() for array in arrays.values()):
        raise ValueError("its weights are not finite float32")
    for name, net in (("actor", network), ("critic", network.clone(critic=True))):
        if name in tree and jax.tree.map(np.shape, tree[name]) != jax.tree.map(
            np.shape, net.shapes(segments)
        ):
            raise ValueError(f"its {name}'s weights do not fit the network that it names")
    max_age = header["max_age"] and count("max_age", header["max_age"], 1, MAX_AGE + 1)
    rounded = flag("rounded", header["rounded"])
    clock = Clock(*tree["clock"])
    policy = NetworkPolicy(tree["actor"], clock, network, segments, rounded, max_age)
    return policy, tree.get("critic")


def read_policy(source: str | os.PathLike[str], update: int | None = None) -> SavedPolicy:
    """From a run's folder or a policy file; `update` picks a policy kept during training."""
    path = folder = Path(source).expanduser()
    if folder.is_dir():
        path = folder / POLICY_FILE if update is None else snapshot_path(folder, update)
    if not path.is_file():
        kept = sorted(int(file.stem[7:]) for file in folder.glob("policies/update_[0-9]*.npz"))
        mend = f"give update= one of {kept}" if kept else "give a folder that train or solve wrote"
        raise InputError(f"{path} does not exist: {mend}.")
    try:
        with zipfile.ZipFile(path) as archive:
            if sum(entry.file_size for entry in archive.infolist()) > _MAX_BYTES:
                raise ValueError("it unpacks to more than 2 GB")
        with np.load(path, allow_pickle=False) as file:
            header = json.loads(file["header"].tobytes())
            arrays = {name: file[name] for name in file.files if name != "header"}
    except (
        OSError,
        ValueError,
        KeyError,
        EOFError,
        MemoryError,
        zipfile.BadZipFile,
        zlib.error,
    ) as error:
        raise _damaged(path, error) from None
    check_format(path, header)
    try:
        hardware = Hardware(**header["env"])
        segments = hardware.segments
        if header["kind"] == "table":
            return SavedPolicy(_table(header, arrays, segments), hardware, header["objective"])
        policy, critic = _network(header, arrays, segments)
        return SavedPolicy(policy, hardware, header["objective"], critic)
    except (ValueError, KeyError, TypeError) as error:
        raise _damaged(path, error) from None


def _damaged(path: Path, cause: Exception) -> InputError:
    return InputError(
        f"{path} is cut short or is no qrjax policy ({cause}): copy it again, or redo the run."
    )


def load_policy(run: str | os.PathLike[str], update: int | None = None) -> Policy:
    """The policy that `train` or `solve` saved in `run`, whose rate its result quotes."""
    return read_policy(run, update).policy
