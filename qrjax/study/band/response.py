"""The key rate as a function of a chain's uncertain figures.

A few draws are tuned, the protocols of about a hundred more are interpolated between those, and all
are sampled. A hundred draws would leave the 5% point uncertain by tens of per cent, so a smooth
function is fitted through their rates, and the band is read from that function.
"""

from __future__ import annotations

import contextlib
import dataclasses
import math
from typing import NamedTuple

import numpy as np

from qrjax.arrays import HostMatrix, HostVector
from qrjax.chain.bits import branch
from qrjax.errors import InputError, UnresolvedError, UnusableLinkError
from qrjax.physics.conversion import physics_of
from qrjax.physics.hardware import Hardware
from qrjax.physics.margins import margin_at_birth
from qrjax.physics.objectives import Objective, tangent
from qrjax.progress import counted, say
from qrjax.study.band.draws import chain_at, draws_of
from qrjax.study.band.following import Follower, Raced, raced
from qrjax.study.band.smooth import FOLDS, Smooth
from qrjax.study.scoring.scorer import Scorer
from qrjax.study.tuning.first_guess import cleanest_bright_state, guesses
from qrjax.study.tuning.protocol import Protocol

_FEWEST = 2 * FOLDS  # draws that a function is fitted through
_SHORT = 1 / 256  # of a quoted sample, for each draw
_NOISY = 0.04  # a relative 3σ, from which a draw is sampled again
_LONGER, _MORE = 16, 3  # times the first sample, for one such draw and for all together
_FEW_PAIRS = 300  # with fewer, the solver scores the draw where it can
_SOME_PAIRS = 10  # with fewer, a sample tells only that the rate is tiny
_NEAR_THE_EDGE = 0.05  # the share of the draws with the least margins, which are slow to tune
_LEAST_MARGIN = 1e-4
_MOST_TUNED = (8, 4)  # draws beside the middle one, on up to two segments and on more


def margin_of(hardware: Hardware, objective: Objective) -> float:
    """Above 0 if the best pair that any protocol can make is of use. This needs no sample."""
    if hardware.distillation:
        return max(guess.margin for guess in guesses(hardware, objective))
    if hardware.lacks_bright_state:
        hardware = hardware.unchecked(bright_state=tuple(cleanest_bright_state(hardware)))
    return margin_at_birth(physics_of(hardware), objective)


def _with_margins(draws: HostMatrix, margins: HostVector) -> HostMatrix:
    """Adds the margin's log as a coordinate: near the threshold the rate is a power of it."""
    return np.column_stack([draws, np.log(np.maximum(margins, _LEAST_MARGIN)) + 1])


def _far_apart(points: HostMatrix, count: int) -> list[int]:
    """The point nearest to the middle, and then `count` points, each furthest from those chosen."""
    chosen = [int(np.linalg.norm(points - points.mean(axis=0), axis=1).argmin())]
    while len(chosen) < min(1 + count, len(points)):
        distances = np.linalg.norm(points[:, None] - points[chosen], axis=2).min(axis=1)
        chosen.append(int(distances.argmax()))
    return chosen


class Draw(NamedTuple):
    point: HostVector
    protocol: Protocol
    rate: Raced

    @property
    def is_known(self) -> bool:
        return self.rate.pairs >= _SOME_PAIRS and self.rate.key_rate > self.rate.error / 2

    @property
    def log_rate(self) -> tuple[float, float]:
        """The log of the rate, and its standard deviation."""
        key_rate, error, pairs, seconds = self.rate
        if self.is_known:
            return math.log(key_rate), error / 3 / key_rate
        return math.log(max(error / 3, 0.1 * math.sqrt(pairs + 1) / seconds)), 1.5


def _rates(scorer: Scorer, follower: Follower, protocols: list[Protocol]) -> list[Raced]:
    """A short sample of each draw, and a longer one where the short one is noisy."""
    say("the draws' rates")
    fields, goal, jumps = [[one] for one in protocols], scorer.objective, _SHORT * follower.jumps
    rates = [rate for (rate,) in raced(fields, goal, branch(follower.seed, 1), jumps)]
    for at, rate in enumerate(rates):
        if rate.pairs < _FEW_PAIRS and scorer.searches_by != "sampled":
            with contextlib.suppress(InputError):  # the solver may not reach this draw
                key = tangent(goal, scorer.solver_means("estimated", protocols[at].entrant))[0]
                key *= float(protocols[at].physics.steps_per_second)
                rates[at] = Raced(key, 0.01 * abs(key), _FEW_PAIRS, rate.seconds)
    if noisy := [at for at, rate in enumerate(rates) if not rate.error < _NOISY * rate.key_rate]:
        jumps *= min(_LONGER, _MORE * len(rates) / len(noisy))
        longer = raced([fields[at] for at in noisy], goal, branch(follower.seed, 2), jumps)
        for at, (rate,) in zip(noisy, longer, strict=True):
            rates[at] = rate
    return rates


@dataclasses.dataclass(frozen=True)
class Response:
    sampled: list[Draw]  # the draws that can make a key
    count: int  # of all draws
    _is_possible: Smooth | None
    _margin: Smooth
    _log_rate: Smooth | None  # None if no draw can make a key

    @classmethod
    def of(
        cls, scorer: Scorer, nominal: Protocol | None = None, is_rough: bool = False
    ) -> Response:
        """`nominal` is the best protocol at the nominal values. A rough response is quicker."""
        hardware, goal, figures = scorer.hardware, scorer.objective, scorer.hardware.figures
        count = 32 if is_rough else 64 if len(figures) == 1 else 96 if len(figures) < 4 else 128
        draws, margins, chains = draws_of(figures, count), np.full(count, np.nan), {}
        for at, draw in enumerate(draws):
            try:
                chains[at] = chain_at(hardware, draw)
                margins[at] = margin_of(chains[at], goal)
            except UnusableLinkError:
                margins[at] = -0.1
            except InputError as error:
                contradiction = error
        if (is_possible := ~np.isnan(margins)).sum() < _FEWEST:
            raise UnresolvedError(f"most draws are no valid chain, such as this: {contradiction}")
        exact = np.zeros(count)
        possible = None if is_possible.all() else Smooth(draws, is_possible - 0.5, exact + 0.1)
        margin = Smooth(draws[is_possible], margins[is_possible], exact[is_possible])
        if not (keyed := np.flatnonzero(margins > 0)).size:
            return cls([], count, possible, margin, None)

        follower, points = Follower(scorer), _with_margins(draws[keyed], margins[keyed])
        if nominal is not None:
            middle = np.array([margin_of(nominal.hardware, goal)])
            follower.remember(_with_margins(0 * draws[:1], middle)[0], nominal)
        safe = np.flatnonzero(margins[keyed] >= np.quantile(margins[keyed], _NEAR_THE_EDGE))
        tuned = 3 if is_rough else _MOST_TUNED[hardware.segments > 2]
        anchors = safe[_far_apart(points[safe], tuned)]
        anchors = anchors[follower.has_tuned :]  # the nominal protocol stands for the middle
        for at in counted("tuning draw", () if scorer.lacks_pairs else anchors.tolist()):
            follower.tuned(chains[int(keyed[at])], points[at], thorough=not is_rough)
        protocols = follower.followed([chains[at] for at in keyed.tolist()], points)
        rates = _rates(scorer, follower, protocols)
        sampled = list(map(Draw, draws[keyed], protocols, rates))
        if 2 * sum(draw.rate.pairs < _SOME_PAIRS for draw in sampled) > is_possible.sum():
            raise UnresolvedError("most draws deliver too few pairs to sample. Raise `steps`.")
        logs, errors = np.transpose([draw.log_rate for draw in sampled])
        return cls(sampled, count, possible, margin, Smooth(points, logs, errors))

    def __call__(self, draws: HostMatrix) -> HostMatrix:
        """The key rates as [draw, fit], with the fits of `Smooth`. NaN where no chain is valid."""
        margins = self._margin(draws)
        rates = np.zeros_like(margins)
        if self._log_rate is not None:
            highest = max(draw.log_rate[0] for draw in self.sampled) + 2
            logs = self._log_rate(_with_margins(draws, margins[:, 0]))
            rates = np.where(margins > 0, np.exp(np.minimum(logs, highest)), 0)
        if self._is_possible is None:
            return rates
        return np.where(self._is_possible(draws) > 0, rates, np.nan)
