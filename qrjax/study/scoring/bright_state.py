"""`bright_state=best`: the α of a chain's best simple protocol.

The search has a seed of its own, so that α does not change with `seed` or `precision`.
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
from qrjax.study.tuning.protocol import Protocol


@functools.lru_cache(maxsize=256)
def _best(hardware: Hardware, objective: Objective, steps: int | None) -> Protocol:
    start = Protocol.guessed(hardware, objective)
    is_brief = steps is not None and steps < default_steps(start.physics, Cutoff())
    scorer = Scorer(start.built, objective, steps=steps if is_brief else None)
    races = scorer.searches_by == "sampled"
    return best_protocol(start, scorer.judge("sampled") if races else CoarseSolver(objective))


def tuned(scorer: Scorer) -> Scorer:
    """With numbers for the bright states, if they are left open or were tuned for other keys."""
    hardware = scorer.hardware
    if not (isinstance(hardware, Hardware) and hardware.needs_tuning_for(scorer.objective)):
        return scorer
    say("the best bright states")
    best = _best(hardware.with_bright_state_left_open(), scorer.objective, scorer.steps)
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
