"""What would give a key to a chain that has none: one better key, another α, or distillation."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq

from qrjax.errors import InputError
from qrjax.physics.conversion import physics_of
from qrjax.physics.flaws import flawed_keys, scaled_flaw, with_perfect_memories
from qrjax.physics.hardware import Hardware
from qrjax.physics.margins import margin_at_birth, margin_of
from qrjax.physics.objectives import Objective
from qrjax.physics.pumping import Rounds, logs_of, pumped, ways_to_distil
from qrjax.physics.steps import Physics
from qrjax.study.tuning.first_guess import BRIGHTEST, cleanest_bright_state

MOST_NESTED_ROUNDS = 4
_NEARLY_PERFECT = 1e-9  # of a flaw
_PAST_THE_ROOT = 0.005  # relative, so that a value still suffices once it is rounded


def _at_its_best(hardware: Hardware, bright_follows: bool) -> Physics:
    """The chain's physics, with the α that make the best pairs if α is free."""
    if bright_follows:
        hardware = hardware.unchecked(bright_state=tuple(cleanest_bright_state(hardware)))
    return physics_of(hardware)


def _follows(hardware: Hardware) -> bool:
    """An α that was tuned for other keys, and then used as it stood, counts as the user's."""
    return hardware.bright_state_follows and not hardware.needs_tuning


def _just_enough(
    margin: Callable[[object], float], scaled: Callable[[float], object], furthest: float
) -> object:
    """The value `scaled(factor)` at which the margin first passes 0, on the way from 1."""
    logs = np.linspace(0, np.log(furthest), 96)

    def margin_at(log: float) -> float:
        return margin(scaled(float(np.exp(log))))

    if not (at := next((at for at, log in enumerate(logs) if margin_at(log) > 0), 0)):
        return None
    root, past = brentq(margin_at, logs[at - 1], logs[at]), np.sign(logs[at]) * _PAST_THE_ROOT
    edge, safe = (np.asarray(scaled(float(np.exp(log)))) for log in (root, root + past))
    for digits in range(4, 18):
        value = np.vectorize(lambda entry, n=digits: float(f"{entry:.{n}g}"))(safe)
        close = np.isclose(value, safe, rtol=0, atol=np.nan_to_num(np.abs(safe - edge), posinf=0))
        if close.all() and margin(value.tolist()) > 0:
            return value.tolist()
    return scaled(float(np.exp(logs[at])))  # the values that suffice lie closer than that together


def values_that_suffice(hardware: Hardware, objective: Objective) -> dict[str, object]:
    """Each key that alone could make the best pair of use, with the value that just does."""
    follows = _follows(hardware)

    def margin(name: str, value: object) -> float:
        try:
            physics = _at_its_best(hardware.replace(**{name: value}), follows)
        except InputError:  # as a T2 above twice T1
            return -1.0
        return margin_at_birth(physics, objective)

    values = {
        name: _just_enough(
            functools.partial(margin, name),
            functools.partial(scaled_flaw, hardware, name),
            _NEARLY_PERFECT,
        )
        for name in flawed_keys(hardware)
    }
    if hardware.has_bright_state and not follows:
        bright, of_bright = (
            np.asarray(hardware.bright_state),
            functools.partial(margin, "bright_state"),
        )
        dimmer, brighter = (
            _just_enough(of_bright, lambda factor: (factor * bright).tolist(), furthest)
            for furthest in (1e-4, BRIGHTEST / bright.max())
        )
        values["bright_state"] = dimmer or brighter
    return {name: value for name, value in values.items() if value is not None}


def tuning_suffices(hardware: Hardware, objective: Objective) -> bool:
    """Whether `bright_state=best` would give a rate, in place of the user's α."""
    is_measured = hardware.link_rate_hz is not None or hardware.measured_fidelity is not None
    if hardware.herald != "single_click" or is_measured or _follows(hardware):
        return False
    return margin_at_birth(_at_its_best(hardware, bright_follows=True), objective) > 0


class Distilling(NamedTuple):
    """A way to a rate, if the memories last."""

    rounds: Rounds
    changes: dict[str, object]  # of the `env.` keys


def _keys_to_distil(hardware: Hardware, end_nodes: str, memories: int) -> dict[str, object]:
    enough = np.maximum(hardware.memories, memories).tolist()
    wanted = {"distillation": True, "memories": enough, "end_nodes": end_nodes}
    wanted |= {"swap_control": False}
    unknown_gates = hardware.is_listed("swap_fidelity") and hardware.distillation_fidelity is None
    if unknown_gates and end_nodes == "store":  # the ends' gates are taken to be the worst swap's
        wanted["distillation_fidelity"] = float(np.asarray(hardware.swap_fidelity).min(initial=1))
    now = hardware.as_dict() | hardware.protocol_keys
    return {name: value for name, value in wanted.items() if now[name] != value}


def distilling_that_suffices(hardware: Hardware, objective: Objective) -> Distilling | None:
    """The simplest. The threshold rule's ways come first, and the chain's own kind of ends."""
    for nested in (False, True):
        for end_nodes in dict.fromkeys([hardware.end_nodes or "store", "store"]):
            changes = _keys_to_distil(hardware, end_nodes, Rounds(1, 1).memories)
            try:
                chain = with_perfect_memories(hardware.replace(**changes))
                physics = _at_its_best(chain, _follows(hardware))
            except InputError:  # links that flip more often than not
                continue
            ways = [way for way in ways_to_distil(physics)[1:] if not way.nested]
            if nested and ways:
                ways = [Rounds(count, nested=True) for count in range(2, MOST_NESTED_ROUNDS + 1)]
            for rounds in sorted(ways, key=lambda rounds: rounds.singles + rounds.whole):
                pair = pumped(physics, physics.link_logs, rounds).pair
                if margin_of(physics, objective, logs_of(pair)) > 0:
                    changes = _keys_to_distil(hardware, end_nodes, rounds.memories)
                    if nested and hardware.knowledge != "local":  # only a sheet waits for an equal
                        changes["knowledge"] = "local"
                    return Distilling(rounds, changes)
    return None
