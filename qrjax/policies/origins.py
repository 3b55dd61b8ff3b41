"""What a policy that is handed in says of a chain's open keys."""

from __future__ import annotations

from collections.abc import Mapping

from qrjax.arrays import is_traced
from qrjax.physics.hardware import Hardware
from qrjax.physics.open_keys import PAPERS
from qrjax.policies.base import Policy
from qrjax.policies.baselines import rule_of
from qrjax.policies.local import LocalPolicy
from qrjax.policies.thresholds import Thresholds

_LOCAL = {"knowledge": "local"}
_AT_NODES = ("node_sheet", "cutoff_by_node", "cutoff_by_reach")


def unwrapped(given: object) -> object:
    """The policy of a result that holds one."""
    return given if hasattr(given, "keep") else getattr(given, "policy", given)


def made_for(given: object, hardware: Hardware) -> Mapping[str, object]:
    """A policy that sees the whole chain and says no more means the paper's values."""
    if isinstance(given := unwrapped(given), Mapping):
        at_nodes = "timers" in given or rule_of(given) in _AT_NODES
        stated = given.get("env", given)
        named = {name: stated[name] for name in PAPERS if stated.get(name)}
        return (_LOCAL if at_nodes else PAPERS) | named
    if isinstance(given, Policy) and given.protocol_keys:
        return given.protocol_keys
    if isinstance(given, Policy) and given.is_built_in and (layout := given.layout):
        ends = {"end_nodes": "measure" if layout.measuring_ends else "store"}
        return (_LOCAL if layout.local else PAPERS) | ends
    # Without distillation, only nodes that act alone can run thresholds.
    if isinstance(given, LocalPolicy) or (
        isinstance(given, Thresholds) and not hardware.distillation
    ):
        return _LOCAL
    return _LOCAL if hasattr(given, "keep_qubit") and not hasattr(given, "keep") else PAPERS


def chain_for(given: object, hardware: Hardware) -> Hardware:
    """The chain on which an instrument runs that policy."""
    if not isinstance(hardware, Hardware):
        return hardware  # `physics_of` says what to give
    chain = hardware.as_made_for(made_for(given, hardware))
    own = getattr(unwrapped(given), "hardware", None)
    if not isinstance(own, Hardware) or is_traced(chain):
        return chain
    # On its own chain, a policy also brings the α and the fit of the resets tuned with it.
    untuned = own.with_bright_state_left_open().unchecked(reset_break_even=None)
    is_tuned = untuned != own and untuned.as_in_paper() == chain.as_in_paper()
    return own if is_tuned else chain
