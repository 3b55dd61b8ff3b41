"""What a chain leaves to qrjax: its open keys, its α, and how a reset fits the steps.

The searches have a seed of their own, so that the chain does not change with `seed` or `precision`.
"""

from __future__ import annotations

import contextlib
import dataclasses
import functools

import numpy as np

from qrjax.errors import InputError
from qrjax.physics.conversion import physics_of
from qrjax.physics.distillation import gate_qualities
from qrjax.physics.hardware import BEST, Hardware
from qrjax.physics.objectives import Objective, ObjectiveLike, bb84
from qrjax.physics.open_keys import PAPERS
from qrjax.policies.baselines import Cutoff
from qrjax.policies.origins import made_for
from qrjax.progress import at, say
from qrjax.sampling.sampler import default_steps
from qrjax.study.scoring.scorer import Scorer
from qrjax.study.scoring.status_line import showing_progress
from qrjax.study.tuning.best_protocol import tuned_protocol
from qrjax.study.tuning.coarse_solver import CoarseSolver
from qrjax.study.tuning.first_guess import guesses
from qrjax.study.tuning.judges import Judge
from qrjax.study.tuning.protocol import Protocol
from qrjax.study.tuning.reset_fit import best_break_even

_TO_CHOOSE_ENDS = 1 / 8  # of a quoted sample


def _judge(hardware: Hardware, objective: Objective, steps: int | None) -> Judge:
    scorer = Scorer(hardware, objective)
    if steps is not None and steps < default_steps(scorer.physics, Cutoff()):
        scorer = dataclasses.replace(scorer, steps=steps)
    return scorer.judge("sampled") if scorer.searches_by == "sampled" else CoarseSolver(objective)


@functools.lru_cache(maxsize=256)
def _best(hardware: Hardware, objective: Objective, steps: int | None) -> Protocol:
    start = Protocol.guessed(hardware, objective)
    return tuned_protocol(start, _judge(start.built, objective, steps))


def _best_of(hardware: Hardware, scorer: Scorer) -> Protocol:
    # Chains that differ only in their names are equal, and so share an entry of the cache.
    return dataclasses.replace(_best(hardware, scorer.objective, scorer.steps), hardware=hardware)


@functools.lru_cache(maxsize=256)
def _break_even(hardware: Hardware, objective: Objective, steps: int | None) -> float | None:
    return best_break_even(hardware, objective, lambda chain: _judge(chain, objective, steps))


def with_fitted_resets(scorer: Scorer) -> Scorer:
    """Found anew for each question, so that the fit always follows the hardware."""
    hardware = scorer.hardware
    if hardware.reset_ms is None:
        return scorer
    say("the steps of a reset")
    left_open = hardware.with_bright_state_left_open().unchecked(reset_break_even=None)
    break_even = _break_even(left_open, scorer.objective, scorer.steps)
    return dataclasses.replace(scorer, hardware=hardware.unchecked(reset_break_even=break_even))


def tuned(scorer: Scorer) -> Scorer:
    """With fitted resets, and numbers for bright states that are open or tuned for other keys."""
    if not isinstance(scorer.hardware, Hardware):
        return scorer
    scorer = with_fitted_resets(scorer)
    if not scorer.hardware.needs_tuning_for(scorer.objective):
        return scorer
    say("the best bright states")
    best = _best_of(scorer.hardware.with_bright_state_left_open(), scorer)
    return dataclasses.replace(scorer, hardware=best.built, protocol=best)


def kinds_of_ends(hardware: Hardware) -> list[Hardware]:
    """The chain with each kind of end that is still open to it, measuring ends first."""
    if hardware.end_nodes is not None:
        return [hardware]
    kinds = [hardware.with_keys({"end_nodes": "measure"})]
    with contextlib.suppress(InputError):  # nothing may be known of the ends' gates
        gate_qualities(storing := hardware.with_keys({"end_nodes": "store"}), np)
        kinds.append(storing)
    return kinds


def _with_the_better_ends(scorer: Scorer) -> Scorer:
    """Each kind of end is tuned for, unless formulas see a key only with the other."""
    chains, goal = kinds_of_ends(scorer.hardware), scorer.objective
    chains = [chain for chain in chains if guesses(chain, goal)[0].margin > 0] or chains[:1]
    if len(chains) == 1:
        return tuned(dataclasses.replace(scorer, hardware=chains[0]))
    ways = []
    for chain in chains:
        with at(f"ends that {chain.end_nodes}"):
            way = tuned(dataclasses.replace(scorer, hardware=chain))
            best = way.protocol or _best_of(way.hardware, way)
            own_seed = Scorer(way.hardware, goal, steps=scorer.steps)
            rate = own_seed.trial(best.rule, "sampled", _TO_CHOOSE_ENDS)
            ways.append((rate.sort_key, dataclasses.replace(way, protocol=best)))
    return max(ways, key=lambda way: way[0])[1]


def settled(scorer: Scorer, *policies: object) -> Scorer:
    """For a question: with no key left open. Policies that are handed in decide first."""
    hardware = scorer.hardware
    if not isinstance(hardware, Hardware):
        physics_of(hardware)  # which says what to give
    origins = [made_for(policy, hardware) for policy in policies if policy is not None]
    # A single cut-off also runs as a timer, so a policy for nodes that act alone has the say.
    origin = max(origins, key=lambda keys: keys["knowledge"] == "local", default=None)
    if scorer.method == "exact" and hardware.knowledge is None:  # the solver sees the whole chain
        origin = origin or PAPERS
    hardware = hardware.settled(scorer.objective.objective, origin)
    scorer = dataclasses.replace(scorer, hardware=hardware)
    return tuned(scorer) if hardware.end_nodes else _with_the_better_ends(scorer)


def guessed(scorer: Scorer) -> Scorer:
    """With a guess for whatever is yet to be searched for, which takes no time."""
    scorer = dataclasses.replace(scorer, hardware=kinds_of_ends(scorer.hardware)[0])
    if not scorer.hardware.lacks_bright_state:
        return scorer
    start = Protocol.guessed(scorer.hardware, scorer.objective)
    return dataclasses.replace(scorer, hardware=start.built)


def moved_to(scorer: Scorer, hardware: Hardware) -> Scorer:
    """On changed hardware. An α that was tuned is tuned again, whatever it was before."""
    return tuned(dataclasses.replace(scorer, hardware=hardware))


@showing_progress()
def best_bright_state(hardware: Hardware, objective: ObjectiveLike = bb84) -> Hardware:
    """The same chain of single clicks, with each segment's α tuned for the key, to a local best."""
    if getattr(hardware, "herald", None) != "single_click":
        raise InputError(f"hardware={hardware!r} has no bright state: give herald='single_click'.")
    return tuned(Scorer(hardware.replace(bright_state=BEST), Objective.of(objective))).hardware
