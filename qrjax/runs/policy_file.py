"""Policies on disk. docs/files.md describes the format."""

from __future__ import annotations

import dataclasses
import os
from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np
from flax.traverse_util import flatten_dict, unflatten_dict

from qrjax.arrays import Weights
from qrjax.chain.layout import Layout
from qrjax.chain.numbering import Numbering, most_numbered_segments
from qrjax.errors import InputError
from qrjax.keys import keys_of
from qrjax.networks.features import Clock
from qrjax.networks.kinds import KINDS
from qrjax.networks.network import EDITION
from qrjax.physics.conversion import physics_of
from qrjax.physics.goal import Goal
from qrjax.physics.hardware import Hardware
from qrjax.physics.objectives import Objective, ObjectiveLike
from qrjax.policies.base import Policy
from qrjax.policies.baselines import LONGEST_CUTOFF, Cutoff
from qrjax.policies.cells import Cells
from qrjax.policies.custom import policy_for
from qrjax.policies.doubling import Doubling
from qrjax.policies.learned import NetworkPolicy
from qrjax.policies.origins import made_for
from qrjax.policies.rule import Rule
from qrjax.policies.table import Table
from qrjax.policies.thresholds import Thresholds
from qrjax.policies.timers import Timers
from qrjax.ppo.config import WIDTH
from qrjax.ranges import FLAG, Choice, Count
from qrjax.runs.archives import UNREADABLE, read_archive, write_archive
from qrjax.runs.files import FORMAT, Json, check_format
from qrjax.runs.folder import POLICY_FILE, is_rule_sheet, policy_path
from qrjax.runs.migration.chains import saved_chain
from qrjax.runs.migration.policies import current_policy
from qrjax.runs.rule_sheet import read_rule
from qrjax.study.scoring.open_keys import tuned
from qrjax.study.scoring.scorer import Scorer

_MAX_BYTES = 2**31
_AGE = Count(1, LONGEST_CUTOFF)
_RULES: dict[str, type[Rule]] = {rule.kind: rule for rule in (Cutoff, Doubling, Thresholds, Timers)}
_NETWORK_FLAGS = ("swaps", "uneven", "listens", "ranks", "distils")

Arrays = dict[str, np.ndarray]


class SavedPolicy(NamedTuple):
    policy: Policy
    hardware: Hardware
    goal: Goal
    critic: Weights | None = None  # kept so that training can start from here


def _content(policy: Policy, critic: Weights | None) -> tuple[Json, Mapping[str, object]]:
    if isinstance(policy, Rule):
        header, numbers = policy.saved()
        return {"kind": policy.kind, **header}, numbers
    if isinstance(policy, Table):
        arrays = {
            "codes": policy.numbering.codes,
            "offsets": policy.numbering.offsets,
            **policy.cells._asdict(),
        }
        bits = {
            "keep_bits": policy.keep_bits,
            "swap_bits": policy.swap_bits,
            "calm": policy.idle_cells,
        }
        return {"kind": "table", "cap": policy.numbering.cells}, arrays | bits
    if isinstance(policy, NetworkPolicy):
        network = policy.network
        header = {"kind": network.kind, "width": network.width, "edition": network.edition}
        header |= {name: getattr(network, name, False) for name in _NETWORK_FLAGS}
        fields = ("rounded", "max_age", "resolution", "set_back")
        header |= {name: getattr(policy, name) for name in fields}
        rule = None if policy.rule is None else vars(policy.rule)
        weights = flatten_dict({"actor": policy.params, "critic": critic, "rule": rule}, sep="/")
        return header, {
            name: None if array is None else np.asarray(array, np.float32)
            for name, array in weights.items()
        } | {"clock": np.array(policy.clock, np.float32)}
    raise InputError(
        f"policy={type(getattr(policy, 'inner', policy)).__name__} is code, which a policy file "
        "cannot hold: give a network, a table or a simple rule."
    )


def write_policy(path: Path, saved: SavedPolicy) -> Path:
    header, arrays = _content(saved.policy, saved.critic)
    goal = {name: getattr(saved.goal, name) for name in keys_of(Goal)}
    header = {"format": FORMAT, "env": saved.hardware.as_dict(), **goal, **header}
    return write_archive(
        path, header, {name: array for name, array in arrays.items() if array is not None}
    )


def _table(header: Json, arrays: Arrays, layout: Layout) -> Table:
    Count(1, most_numbered_segments(layout.measuring_ends))("segments", layout.segments)
    numbering = Numbering(arrays["codes"], arrays["offsets"], Count(1, 2**31)("cap", header["cap"]))
    cells = Cells(arrays.pop("start"), arrays.pop("width"))
    keep, *others = (arrays["keep_bits"], arrays.get("swap_bits"), arrays.get("calm"))
    whole = all(array.ndim == 1 and array.dtype.kind in "iu" for array in arrays.values())
    laid_out = cells.start.shape in ((), (layout.segments + 1,) * 2) and cells.width.shape == ()
    if not (
        whole
        and laid_out
        and cells.width > 0
        and 0 < len(numbering.codes) == len(numbering.offsets)
    ):
        raise ValueError("its table is malformed")
    # A shape with k links has cap^k entries, so other sizes reveal a cut or mislabelled table.
    sizes = set(np.diff(np.sort(numbering.offsets), append=len(keep)).tolist())
    possible = {numbering.cells**links for links in range(layout.rows + 1)}
    if not sizes <= possible or any(bits is not None and len(bits) != len(keep) for bits in others):
        raise ValueError("its table does not match its age cap")
    return Table.of(numbering, cells, (keep, others[0], others[1]), layout)


def _network(header: Json, arrays: Arrays, layout: Layout) -> tuple[Policy, Weights | None]:
    kind, width = Choice(*KINDS)("kind", header["kind"]), WIDTH("width", header["width"])
    edition = Count(1, EDITION)("edition", header.get("edition", EDITION))
    flags = {name: True for name in _NETWORK_FLAGS if FLAG(name, header.get(name, False))}
    network = KINDS[kind](width, edition=edition, **flags)  # type: ignore[arg-type]
    tree = unflatten_dict(arrays, sep="/")
    if not all(array.dtype == np.float32 and np.isfinite(array).all() for array in arrays.values()):
        raise ValueError("its weights are not finite float32")
    for name, net in (("actor", network), ("critic", network.clone(critic=True))):
        if name in tree and jax.tree.map(np.shape, tree[name]) != jax.tree.map(
            np.shape, net.shapes(layout)
        ):
            raise ValueError(f"its {name}'s weights do not fit the network that it names")
    max_age, resolution = (
        header.get(name) and _AGE(name, header[name]) for name in ("max_age", "resolution")
    )
    rounded = FLAG("rounded", header["rounded"])
    policy = NetworkPolicy(
        tree["actor"], Clock(*tree["clock"]), network, layout, rounded, max_age, resolution
    )
    if policy.distils:
        rule = Thresholds.of(tree["rule"] | {"doubling": bool(tree["rule"]["doubling"])})
        set_back = FLAG("set_back", header.get("set_back", False))
        rule.for_chain(layout.segments)
        policy = dataclasses.replace(policy, rule=rule, set_back=set_back)
    return policy, tree.get("critic")


def _saved(header: Json, arrays: Arrays) -> SavedPolicy:
    hardware = saved_chain(header["env"])
    goal = Goal(**{name: header[name] for name in keys_of(Goal) if name in header})
    layout = Layout.of(physics := physics_of(hardware))
    header, arrays = current_policy(header, arrays, layout.segments)
    if rule := _RULES.get(header["kind"]):
        return SavedPolicy(rule.restored(header, arrays), hardware, goal)
    if header["kind"] == "table":
        return SavedPolicy(_table(header, arrays, layout), hardware, goal)
    policy, critic = _network(header, arrays, layout)
    return SavedPolicy(policy.for_physics(physics), hardware, goal, critic)


def read_policy(source: str | os.PathLike[str], update: int | None = None) -> SavedPolicy:
    """Reads a run's folder or a policy file. `update` picks a policy saved during training."""
    folder, path = Path(source).expanduser(), policy_path(source, update)
    if update is not None and folder.is_file():
        raise InputError(
            f"update={update} picks a policy of a run, but {path} is a file: give the run's folder."
        )
    if not path.is_file():
        kept = sorted(int(file.stem[7:]) for file in folder.glob("policies/update_[0-9]*.npz"))
        mend = (
            f"give update= one of {kept}"
            if kept
            else "give a folder that train, solve, simulate or place wrote, or a policy file"
        )
        missing = path if folder.is_dir() else f"run={path}"
        raise InputError(f"{missing} does not exist: {mend}.")
    try:
        header, arrays = read_archive(path, _MAX_BYTES)
    except UNREADABLE as error:
        raise _damaged(path, error) from None
    check_format(path, header)
    try:
        return _saved(header, arrays)
    except (ValueError, LookupError, TypeError, AttributeError) as error:
        raise _damaged(path, error) from None


def _damaged(path: Path, cause: Exception) -> InputError:
    return InputError(
        f"{path} is cut short or is no qrjax policy ({cause}): copy it again, or redo the run."
    )


def load_policy(run: str | os.PathLike[str], update: int | None = None) -> Policy:
    """The policy in a file, a rule.csv or a nodes.csv, or the one that a run's folder holds."""
    if is_rule_sheet(run):
        return read_rule(Path(run).expanduser())
    saved = read_policy(run, update)
    return saved.policy.made_on(saved.hardware)


def save_policy(
    path: str | os.PathLike[str],
    policy: object,
    hardware: Hardware,
    objective: ObjectiveLike = "bb84",
) -> Path:
    """Writes a network, a table or a simple rule, for `load_policy` and the commands' `run=`.

    The file records `hardware` and `objective` as what the policy was made for. If `path` is a
    folder, the file is policy.npz in that folder.
    """
    if not isinstance(path, str | os.PathLike):
        raise InputError(
            f"path={path!r}: give the path first, as in save_policy('a.npz', policy, hardware)."
        )
    target = Path(path).expanduser()
    goal = dataclasses.replace(Objective.of(objective), formula=None)
    if isinstance(hardware, Hardware):
        hardware = hardware.settled(goal.objective, made_for(policy, hardware))
    if getattr(hardware, "needs_tuning", False):  # an α already tuned is the one the policy used
        hardware = tuned(Scorer(hardware, Objective.of(objective))).hardware
    saved = SavedPolicy(policy_for(policy, physics_of(hardware)), hardware, goal)
    return write_policy(target / POLICY_FILE if target.is_dir() else target, saved)
