"""Finds the best layout for one number of repeaters after another."""

from __future__ import annotations

import dataclasses
import functools
import math
import os
import warnings
from collections.abc import Iterator, Sequence

from qrjax import limits
from qrjax.chain.bits import branch
from qrjax.errors import UnusableLinkError
from qrjax.keys import keys_of
from qrjax.maps.reading import JOIN_KM, Map, Siting, read_map
from qrjax.maps.sites import MAX_SITES
from qrjax.physics.alternative_keys import overlaid
from qrjax.physics.capacity import room_for_memories
from qrjax.physics.conversion import physics_of
from qrjax.physics.hardware import Hardware
from qrjax.physics.margins import can_be_of_use
from qrjax.physics.objectives import Objective, ObjectiveLike, bb84
from qrjax.physics.open_keys import settled_keys
from qrjax.policies.baselines import Cutoff
from qrjax.policies.rule import Rule
from qrjax.progress import at, say
from qrjax.ranges import ENCODING, POSITIVE
from qrjax.sampling.sampler import steps_for_rows
from qrjax.study.comparing.baselines import scored_rule
from qrjax.study.comparing.families import SHEET
from qrjax.study.placing.anywhere import best_spacing, equally_spaced
from qrjax.study.placing.candidates import Candidate
from qrjax.study.placing.counts import Counts
from qrjax.study.placing.layouts import Layouts
from qrjax.study.placing.placement import Placement
from qrjax.study.placing.route import Route, routes_on
from qrjax.study.placing.sites import Choice, SiteSearch
from qrjax.study.scoring.open_keys import kinds_of_ends, with_fitted_resets
from qrjax.study.scoring.scorer import Scorer
from qrjax.study.scoring.status_line import showing_progress
from qrjax.study.tuning.coarse_solver import CoarseSolver
from qrjax.study.tuning.judges import GENERATION_SHARE, RaceJudge, is_rough

_PLACING = 7  # the seed's branch
_MAY_MATTER = 0.1  # a slow sample is taken only if the rough rate exceeds this share of the best


def _with_fitted_resets(best: Candidate, scorer: Scorer, judge: RaceJudge) -> Candidate:
    """Fits the winner's reset times into steps again, since the race used only a formula's fit."""
    chain = best.protocol.hardware
    if not best.prospect.can_race:
        return best
    fitted = with_fitted_resets(dataclasses.replace(scorer, hardware=chain)).hardware
    if fitted == chain:
        return best
    refitted = Candidate.of(best.sites, fitted, scorer.objective, best.path)
    return refitted.with_protocol_of(best).tuned(judge)


def _tuned_again(best: Candidate, scorer: Scorer, was_rough: bool) -> tuple[Candidate, str | None]:
    """Tunes the protocol again after a noisy race or none. Adds a note if it stays a guess."""
    was_raced = bool(best.sites) and best.prospect.can_race
    if was_raced and not was_rough:
        return best, None
    scorer = dataclasses.replace(scorer, hardware=best.protocol.built)
    if scorer.searches_by != "sampled":
        return best.tuned(CoarseSolver(scorer.objective)), None
    if not best.sites:
        return best.tuned(scorer.judge("sampled")), None
    return (
        best,
        None if was_raced else "pairs are too rare to compare layouts by, so this is a first guess",
    )


def _family_of(rule: Rule, hardware: Hardware) -> str:
    if hardware.knowledge == "local":
        return SHEET
    if not isinstance(rule, Cutoff):
        return "thresholds"
    return (
        "no_cutoff"
        if rule.keeps_everything
        else "cutoff_by_length"
        if rule.lengths
        else "cutoff_by_link"
    )


def _scored(best: Candidate, scorer: Scorer, to_beat: float, was_rough: bool) -> Placement:
    """Scores a layout on fresh random numbers. `to_beat` is the best rate so far.

    After a noisy race (`was_rough`), the solver tunes the protocol again where possible.
    """
    count, prospect = len(best.sites), best.prospect
    note: str | None
    row = Placement(count, best.sites, best.protocol.built, path=best.path)
    if count and not can_be_of_use(best.protocol.physics, scorer.objective):
        note = "even a pair whose links were all made at once has too many errors"
        return row._replace(note=note, hopeless=True)
    if count and not prospect.has_key:
        note = "a few rounds of distillation leave too many errors, even with perfect memories"
        return row._replace(note=note, hopeless=True)
    best, note = _tuned_again(best, scorer, was_rough)
    scorer, policy = dataclasses.replace(scorer, hardware=best.protocol.built), best.protocol.rule
    if not count and not scorer.physics.can_distil:
        policy = Cutoff()
    worth_a_sample = prospect.can_sample and prospect.rough_rate > _MAY_MATTER * to_beat
    if count and note and not worth_a_sample and scorer.method_for(policy).kind == "sample":
        note = "the links decay long before they meet, so pairs are too rare to sample"
        return row._replace(note=note)
    rate = scorer.rate(policy.for_physics(scorer.physics), precise=False)
    rate = dataclasses.replace(rate, note=rate.note or note)
    scored = scored_rule(_family_of(policy, scorer.hardware), policy, rate, scorer)
    scored = scored._replace(policy=scored.policy.made_on(scorer.hardware))
    return row._replace(hardware=scorer.hardware, scored=scored)


class _Placer:
    """Places repeaters along routes whose ends are of one kind."""

    def __init__(self, routes: Sequence[Route], scorer: Scorer) -> None:
        self._route, self._scorer = routes[0], scorer
        self._sites = SiteSearch(routes, scorer.objective)

    def rough_rate(self, count: int) -> float:
        try:
            if self._route.names is None:
                guess = equally_spaced(self._route, count, self._scorer.objective)
            else:
                guess = self._sites.first_guess(count)
            return guess.prospect.rough_rate
        except UnusableLinkError:
            return -math.inf

    def placed(self, count: int, so_far: Layouts) -> Placement:
        say("the best places")
        route, scorer = self._route, self._scorer
        seeded = dataclasses.replace(scorer, seed=branch(scorer.seed, _PLACING, count))
        rows = (count + 1) * room_for_memories(route.hardware)
        steps = scorer.steps or scorer.effort * steps_for_rows(rows)
        precision = 0 if scorer.steps else scorer.precision
        judge = RaceJudge(
            scorer.objective, branch(seeded.seed, 0), steps * GENERATION_SHARE, precision
        )
        try:
            if route.names is None:
                best = best_spacing(route, count, seeded, judge)
            else:
                fewer = so_far[count - 1] if 0 < count <= len(so_far) else Placement(0)
                best = self._sites.best(count, Choice(fewer.path, fewer.sites), judge)
        except UnusableLinkError as error:
            return Placement(count, note=str(error).removesuffix("."))
        best = _with_fitted_resets(best, seeded, judge)
        say("the rate")
        return _scored(best, seeded, (so_far.best.key_rate or 0) if so_far else 0, is_rough(judge))


def layouts_along(
    routes: Sequence[Route], fibres: Map | None, scorer: Scorer, max_repeaters: int | None
) -> Iterator[Layouts]:
    """Yields the layouts so far after each number of repeaters. The last has the `ending`."""
    network, route = fibres.network if fibres else None, routes[0]
    layouts = Layouts(
        routes,
        scorer.objective,
        network=network,
        rival_clock_hz=scorer.rival_clock_hz,
        is_confined=fibres is not None and fibres.is_confined,
        least_db=math.inf if fibres is None else fibres.least_db,
    )
    placers = [
        _Placer([way.with_ends(kind.end_nodes) for way in routes], scorer)
        for kind in kinds_of_ends(route.hardware)
    ]

    @functools.cache
    def rough_rate(count: int) -> float:
        return max(placer.rough_rate(count) for placer in placers)

    room = (
        MAX_SITES - 2 if route.names is None else max(way.hardware.segments for way in routes) - 1
    )
    counts = Counts(room, max_repeaters, rough_rate)
    count = counts.after(layouts)
    while count is not None:
        with at(f"repeaters: {count} of at most {counts.most}"):
            rows = [placer.placed(count, layouts) for placer in placers]
            layouts = layouts.with_row(max(rows, key=lambda row: row.sort_key))
        count = counts.after(layouts)
        yield dataclasses.replace(layouts, ending=counts.ending(layouts) if count is None else "")


def _names(given: object) -> tuple[str, ...]:
    """A list of edges may number its sites, so a number is a name too."""
    if given is None:
        return ()
    return tuple(map(str, given if isinstance(given, list | tuple | set) else [given]))


def best_layouts(
    hardware: Hardware,
    route: str | os.PathLike[str] | None = None,
    objective: ObjectiveLike = bb84,
    *,
    start: str | None = None,
    end: str | None = None,
    via: str | Sequence[str] = (),
    avoid: str | Sequence[str] = (),
    detour: float | None = None,
    join_km: float = JOIN_KM,
    planned: bool = False,
    stations: str | None = None,
    encoding: str | None = None,
    max_repeaters: int | None = None,
    rival_clock_hz: float = limits.RIVAL_CLOCK_HZ,
    seed: object = 0,
    steps: float | None = None,
    precision: float = limits.PRECISION,
    progress: bool = True,
) -> Layouts:
    """For each number of repeaters from 0, the best path, sites and protocol found.

    The sites come from `route`, which is a table, or a map with a `start` and an `end`. With no
    route they are the inner nodes of `hardware`, or anywhere if `hardware` has a `total_km`.
    The options are the keys of the command `place`. Ctrl-C returns the rows so far.
    """
    if not isinstance(hardware, Hardware):
        physics_of(hardware)  # raises an error that says what to give
    if max_repeaters is not None:
        max_repeaters = limits.REPEATERS("max_repeaters", max_repeaters)
    file, first, last = (None if name is None else str(name) for name in (route, start, end))
    siting = Siting(
        file, first, last, _names(via), _names(avoid), detour, stations, join_km, planned
    )
    fibres = read_map(siting, encoding and ENCODING("encoding", encoding))
    goal = Objective.of(objective).objective
    if fibres is not None:
        datasheet = {name: getattr(hardware, name) for name in keys_of(Hardware)}
        fibres = fibres._replace(datasheet=datasheet | settled_keys(datasheet, goal))
        keys = fibres.paths[0].env_keys(fibres.datasheet)
        hardware = Hardware.of(overlaid(hardware.given(), keys))
    hardware, remarks = hardware.settled(goal), list(fibres.remarks) if fibres else []
    routes = routes_on(hardware, fibres, siting.stations, remarks.append)
    for remark in remarks:
        warnings.warn(remark, stacklevel=2)
    scorer = Scorer.checked(hardware, objective, seed=seed, steps=steps, precision=precision)
    scorer = dataclasses.replace(scorer, rival_clock_hz=POSITIVE("rival_clock_hz", rival_clock_hz))
    latest = []
    try:
        with showing_progress(progress):
            for layouts in layouts_along(routes, fibres, scorer, max_repeaters):
                latest = [layouts]
    except KeyboardInterrupt:
        if not latest:
            raise
        return dataclasses.replace(latest[0], ending="The search was interrupted.")
    for doubt in latest[0].doubts():
        warnings.warn(doubt, stacklevel=2)
    with showing_progress(progress):
        return latest[0].with_band(scorer)
