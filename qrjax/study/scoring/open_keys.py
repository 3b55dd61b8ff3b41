"""What a chain leaves to qrjax: the α of `bright_state=best`, and how a reset fits the steps.

The searches have a seed of their own, so that neither changes with `seed` or `precision`.
"""

from __future__ import annotations

import dataclasses
import functools

from qrjax.errors import InputError
from qrjax.physics.hardware import BEST, Hardware
from qrjax.physics.objectives import Objective, ObjectiveLike, bb84
from qrjax.policies.baselines import Cutoff
from qrjax.progress import say
from qrjax.sampling.sampler import default_steps
from qrjax.study.scoring.scorer import Scorer
from qrjax.study.scoring.status_line import showing_progress
from qrjax.study.tuning.best_protocol import best_protocol
from qrjax.study.tuning.coarse_solver import CoarseSolver
from qrjax.study.tuning.judges import Judge
from qrjax.study.tuning.protocol import Protocol
from qrjax.study.tuning.reset_fit import best_break_even


def _judge(hardware: Hardware, objective: Objective, steps: int | None) -> Judge:
    scorer = Scorer(hardware, objective)
    if steps is not None and steps < default_steps(scorer.physics, Cutoff()):
        scorer = dataclasses.replace(scorer, steps=steps)
    return scorer.judge("sampled") if scorer.searches_by == "sampled" else CoarseSolver(objective)


@functools.lru_cache(maxsize=256)
def _best(hardware: Hardware, objective: Objective, steps: int | None) -> Protocol:
    start = Protocol.guessed(hardware, objective)
    return best_protocol(start, _judge(start.built, objective, steps))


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
    hardware = scorer.hardware.with_bright_state_left_open()
    # Chains that differ only in their names are equal, and so share an entry of the cache.
    best = dataclasses.replace(_best(hardware, scorer.objective, scorer.steps), hardware=hardware)
    return dataclasses.replace(scorer, hardware=best.built, protocol=best)


def guessed(scorer: Scorer) -> Scorer:
    """With the formulas' α in place of any that is yet to be tuned, which takes no time."""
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
