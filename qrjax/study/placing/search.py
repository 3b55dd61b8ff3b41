"""Adds repeaters one at a time, until more are clearly worse."""

from __future__ import annotations

import dataclasses
import os
import warnings
from collections.abc import Iterator

import numpy as np

from qrjax import limits
from qrjax.chain.bits import branch
from qrjax.physics.hardware import Hardware
from qrjax.physics.objectives import ObjectiveLike, bb84
from qrjax.physics.rivals import overlaid
from qrjax.physics.route import Route
from qrjax.physics.route_files import MAX_SITES, read_sites
from qrjax.physics.steps import RAREST_LINK, physics_of
from qrjax.policies.baselines import Cutoff
from qrjax.study.comparing.baselines import Baselines
from qrjax.study.comparing.drop_times import cutoffs_of, real_times
from qrjax.study.placing.anywhere import best_spacing
from qrjax.study.placing.candidates import Candidate
from qrjax.study.placing.layouts import Layouts, Placement
from qrjax.study.placing.sites import SiteSearch
from qrjax.study.scoring.bright_state import tuned
from qrjax.study.scoring.progress import StatusLine
from qrjax.study.scoring.scorer import Scorer
from qrjax.study.scoring.solution import Scored
from qrjax.study.tuning.judges import race_judge

_WORSE_IN_A_ROW = 2  # since on uneven sites one more repeater may lose where two more gain
_BARREN_IN_A_ROW = 3
_PLACING = 7  # the seed's branch


def _scored(best: Candidate, route: Route, scorer: Scorer) -> Placement:
    """On numbers that the search has not seen."""
    count, prospect = len(best.sites), best.prospect
    if scorer.hardware.distillation:
        whole = (
            route.chain_through(best.sites)
            if route.names
            else route.chain_of(np.asarray(best.hardware.segment_km))
        )
        own = dataclasses.replace(
            scorer, hardware=whole.replace(bright_state=best.built.bright_state)
        )
        return Placement(count, best.sites, own.hardware, Baselines(own).thresholds)
    if not count:
        own = tuned(dataclasses.replace(scorer, hardware=best.hardware))
        uncut = Cutoff().for_physics(own.physics)
        return Placement(0, (), own.hardware, Scored(uncut, own.rate(uncut), {"cutoffs": []}))
    own, policy = dataclasses.replace(scorer, hardware=best.built), best.entrant[1]
    if not prospect.has_key:
        note = "even a pair whose links were all made at once is of no use"
        return Placement(count, best.sites, own.hardware, None, note, hopeless=True)
    if not prospect.can_race and own.method_for(policy).kind == "sample":
        note = "the links decay long before they meet, so pairs are too rare to sample"
        return Placement(count, best.sites, own.hardware, None, note)
    rate, cutoffs = own.rate(policy, precise=False), cutoffs_of(policy)
    if not prospect.can_race and not rate.note:
        rate = dataclasses.replace(
            rate, note="pairs are too rare to race, so this is a first guess"
        )
    rule = "cutoff_by_node" if own.physics.local else "cutoff_by_length"
    details = {"rule": rule, **cutoffs, **real_times(policy, cutoffs, own.timing)}
    return Placement(count, best.sites, own.hardware, Scored(policy, rate, details))


def layouts_along(route: Route, scorer: Scorer, max_repeaters: int | None) -> Iterator[Layouts]:
    """Yields all that is found so far, after each number of repeaters. The last says why it is."""
    room = MAX_SITES - 2 if route.names is None else len(route.names) - 2
    most = min(room, room if max_repeaters is None else max_repeaters)
    layouts, sites = (
        Layouts(route, f"{scorer.objective.counted}/s"),
        SiteSearch(route, scorer.objective),
    )
    barren, margin = 0, -float("inf")
    for count in range(most + 1):
        scorer.progress(f"{count} repeaters: the best places")
        own = dataclasses.replace(scorer, seed=branch(scorer.seed, _PLACING, count))
        judge = race_judge(
            own.objective, branch(own.seed, 0), own.steps, (count + 1) * route.hardware.memories
        )
        if route.names is None:
            best = best_spacing(route, count, own, judge)
        else:
            best = sites.best(count, layouts[-1].sites if layouts else (), judge)
        scorer.progress(f"{count} repeaters: the rate")
        note = f"a link takes over {1 / RAREST_LINK:.0e} steps"
        found = Placement(count, note=note) if best is None else _scored(best, route, own)
        layouts = dataclasses.replace(layouts, found=(*layouts, found))
        if best is not None:  # with no key, go on while even the best pair still improves
            before, margin = margin, best.prospect.promise
            barren = 0 if found.key_rate or margin > before else barren + 1
        last = layouts.found[-_WORSE_IN_A_ROW:]
        endings = {
            "": count == room,
            f"The search stopped at max_repeaters={most}.": count == most,
            f"The search stopped, since the last {len(last)} were clearly worse.": all(
                own.is_below(layouts.best) and own.repeaters > layouts.best.repeaters
                for own in last
            )
            and layouts.best.repeaters > 0,
            "The search stopped, since more repeaters came no nearer to a rate.": barren
            >= _BARREN_IN_A_ROW,
            "The search stopped, since the rate only falls with more repeaters.": count
            > _WORSE_IN_A_ROW
            and all(
                after.is_below(before)
                for before, after in zip(layouts.found[-_WORSE_IN_A_ROW - 1 :], last, strict=False)
            ),
        }
        ending = next((text for text, holds in endings.items() if holds), None)
        yield dataclasses.replace(layouts, ending=ending or "")
        if ending is not None:
            return


def best_layouts(
    hardware: Hardware,
    route: str | os.PathLike[str] | None = None,
    objective: ObjectiveLike = bb84,
    *,
    start: str | None = None,
    end: str | None = None,
    max_repeaters: int | None = None,
    seed: object = 0,
    steps: float | None = None,
    progress: bool = True,
) -> Layouts:
    """For each number of repeaters from 0, the best sites, cut-offs and bright states found.

    The sites are those of `route`, a CSV or a GML file with its `start` and `end`; else the inner
    nodes of `hardware`; or anywhere, if that has a `total_km`. Ctrl-C returns the rows so far.
    """
    if not isinstance(hardware, Hardware):
        physics_of(hardware)  # which says what to give
    if max_repeaters is not None:
        max_repeaters = limits.REPEATERS("max_repeaters", max_repeaters)
    if sites := read_sites(route, start, end, lambda remark: warnings.warn(remark, stacklevel=1)):
        hardware = Hardware.of(overlaid(hardware.given(), sites.env_keys()))
    way, status = Route.of(hardware, sites), StatusLine()
    scorer = Scorer.checked(hardware, objective, seed=seed, steps=steps)
    scorer = dataclasses.replace(scorer, progress=status) if progress else scorer
    found = []
    try:
        for layouts in layouts_along(way, scorer, max_repeaters):
            found = [layouts]
    except KeyboardInterrupt:
        if not found:
            raise
        return dataclasses.replace(found[0], ending="The search was interrupted.")
    finally:
        status.clear()
    return found[0]
