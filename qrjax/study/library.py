"""What the commands do, as functions. Each takes ordinary arguments, and writes no file."""

from __future__ import annotations

import contextlib
import dataclasses
from collections.abc import Mapping, Sequence

from qrjax import limits
from qrjax.errors import InputError, TooLargeError
from qrjax.exact.method import FULL, QUICK, for_optimum
from qrjax.physics.flaws import flawed_keys
from qrjax.physics.hardware import Hardware
from qrjax.physics.objectives import ObjectiveLike, bb84
from qrjax.policies.baselines import Cutoff
from qrjax.policies.custom import policy_for
from qrjax.policies.rule import entry_of
from qrjax.policies.timed import is_timed_rule
from qrjax.policies.timers import Timers
from qrjax.progress import say
from qrjax.ranges import POSITIVE, TEXT, ByName, Names, Number
from qrjax.study.comparing.baselines import Baselines, scored_rule
from qrjax.study.comparing.comparison import Comparison
from qrjax.study.comparing.drop_times import real_times
from qrjax.study.comparing.families import SHEET
from qrjax.study.comparing.protocol_found import BestProtocol
from qrjax.study.designing.requirements import Alternatives, Requirements
from qrjax.study.designing.sensitivity import Sensitivities
from qrjax.study.designing.targets import each_alone, required
from qrjax.study.designing.terms import Terms
from qrjax.study.explaining.distilling_habits import DistillingHabits
from qrjax.study.explaining.habits import Habits
from qrjax.study.explaining.link_habits import LinkHabits
from qrjax.study.explaining.node_habits import NodeHabits
from qrjax.study.placing.layouts import Layouts
from qrjax.study.scoring.open_keys import settled, tuned
from qrjax.study.scoring.rate import Rate
from qrjax.study.scoring.scorer import Scorer
from qrjax.study.scoring.solution import Scored, Solution
from qrjax.study.scoring.status_line import showing_progress


def scored(scorer: Scorer, policy: object, rate: Rate | None = None) -> Scored:
    """Whatever a user gave for a policy, as it runs on the scorer's chain, with its rate."""
    say("the policy's rate")
    fitted = policy_for(policy, scorer.physics)
    cutoffs = entry_of(fitted)
    return Scored(
        fitted, rate or scorer.rate(fitted), cutoffs | real_times(fitted, cutoffs, scorer.timing)
    )


def compared(
    baselines: Baselines, policies: Mapping[str, object], extra: tuple[str, ...]
) -> Comparison:
    scorer = baselines.scorer
    fitted = {str(name): policy_for(policy, scorer.physics) for name, policy in policies.items()}
    if scorer.searches_by == "sampled":
        scorer.require_pairs()
    studied = {name: scored(scorer, policy) for name, policy in fitted.items()}
    return Comparison.beside(baselines, studied, extra).with_band(baselines)


def answered(scorer: Scorer, extra: tuple[str, ...]) -> BestProtocol:
    """The nodes' sheet; or with instant news the optimum, if the solver reaches it in minutes."""
    if scorer.hardware.knowledge == "global":
        with contextlib.suppress(TooLargeError):
            patient = dataclasses.replace(scorer, method="solver")
            scorer = patient if patient.optimum_method else scorer
    baselines = Baselines(scorer)
    return BestProtocol.of(Comparison.beside(baselines, {}, extra).with_band(baselines))


def habits_of(
    scorer: Scorer,
    name: str,
    subject: Scored,
    extra: tuple[str, ...] = (),
    known: Mapping[str, Scored] | None = None,
) -> Habits:
    """`known` are baselines that need not be found again."""
    if isinstance(sheet := subject.policy, Timers) and sheet.steps.ndim == 3:  # so none is tuned
        known = {**(known or {}), SHEET: scored_rule(SHEET, sheet, subject.rate, scorer)}
    if subject.policy.distils:
        return DistillingHabits(Baselines(scorer, known), name, subject, extra)
    if scorer.hardware.distillation:  # which this policy makes no use of
        hardware = scorer.hardware.without_distillation()
        known = {name: rule for name, rule in (known or {}).items() if rule.rate is subject.rate}
        scorer = dataclasses.replace(scorer, hardware=hardware)
        if hardware.segments == 1:  # with no round to wait for, no news takes time
            subject = subject._replace(policy=Cutoff())
    if scorer.hardware.knowledge == "local" and not scorer.physics.local:  # nothing to decide
        known = {SHEET: scored_rule(SHEET, Cutoff(), subject.rate, scorer)}
    kind = NodeHabits if scorer.physics.local else LinkHabits
    return kind(Baselines(scorer, known), name, subject, extra)


def subject(scorer: Scorer, policy: object) -> tuple[Scorer, str, Scored]:
    """The policy given; else the optimum, within minutes; else the strongest simple rule."""
    if policy is not None:
        return scorer, "saved", scored(scorer, policy)
    patient = QUICK._replace(optimum_work=FULL.optimum_work / 3, memory_gb=scorer.memory_gb)
    quick = scorer.method == "sampled" or scorer.optimum_method.kind != "sample"
    if not quick and for_optimum(scorer.physics, patient).kind == "whole":
        scorer = dataclasses.replace(scorer, method="solver")
    baselines = Baselines(scorer)
    if baselines.optimum is not None:
        return scorer, "optimum", baselines.optimum
    scorer.require_pairs()
    best = baselines[baselines.strongest_rule]
    if scorer.physics.can_distil and not baselines.search.protocol.bright:
        scorer = dataclasses.replace(scorer, near=baselines.search.protocol)
    return scorer, baselines.strongest_rule, best


@showing_progress()
def best_protocol(
    hardware: Hardware,
    objective: ObjectiveLike = bb84,
    *,
    baselines: str | Sequence[str] = (),
    seed: object = 0,
    steps: float | None = None,
    precision: float = limits.PRECISION,
) -> BestProtocol:
    """The best protocol found for any chain, with its open keys settled, as `solve` gives it.

    By default that is the nodes' sheet. The options are those of `compare`.
    """
    extra = limits.BASELINES("baselines", baselines)
    return answered(
        settled(Scorer.checked(hardware, objective, "auto", seed, steps, precision)), extra
    )


@showing_progress()
def best_cutoff(
    hardware: Hardware,
    objective: ObjectiveLike = bb84,
    *,
    method: str = "auto",
    seed: object = 0,
    steps: float | None = None,
    precision: float = limits.PRECISION,
) -> Solution:
    """The best single cut-off and its rate. `policy.age` is in steps of the worst memory.

    `method` is "auto", which uses the solver where that is quick, "exact" or "sampled". `steps`
    fixes the size of a sample, which otherwise ends once its relative 3σ is below `precision`.
    """
    scorer = tuned(Scorer.checked(hardware, objective, method, seed, steps, precision))
    if scorer.searches_by == "sampled":
        scorer.require_pairs()
    return Solution(*Baselines(scorer)["best_cutoff"][:2])


@showing_progress()
def compare(
    hardware: Hardware,
    policies: object = (),
    objective: ObjectiveLike = bb84,
    *,
    baselines: str | Sequence[str] = (),
    method: str = "auto",
    seed: object = 0,
    steps: float | None = None,
    precision: float = limits.PRECISION,
    rival_clock_hz: float = limits.RIVAL_CLOCK_HZ,
) -> Comparison:
    """The rates of some policies, of the baselines, and of the optimum where that is quick.

    `policies` is one policy, a list of them, or a dict that names them. `baselines` and
    `rival_clock_hz` are the keys of those names. The other options are those of `best_cutoff`.
    """
    clock_hz = POSITIVE("rival_clock_hz", rival_clock_hz)
    scorer = Scorer.checked(hardware, objective, method, seed, steps, precision)
    scorer = dataclasses.replace(scorer, rival_clock_hz=clock_hz)
    extra = limits.BASELINES("baselines", baselines)
    if isinstance(policies, list | tuple) and not isinstance(policies, Solution):
        policies = {f"policy {at}": policy for at, policy in enumerate(policies, 1)}
    named = policies if isinstance(policies, Mapping) else {"policy": policies}
    if is_timed_rule(named) or "key_rate" in named:  # one policy: a time, or an entry of a result
        named = {"policy": policies}
    if taken := set(named) & {*limits.RULES, *limits.YARDSTICKS}:
        raise InputError(f"policies={min(taken)!r}: that names a baseline, so choose another name.")
    return compared(Baselines(settled(scorer, *named.values())), named, extra)


@showing_progress()
def sensitivities(
    hardware: Hardware,
    policy: object = None,
    objective: ObjectiveLike = bb84,
    *,
    method: str = "auto",
    seed: object = 0,
    steps: float | None = None,
    precision: float = limits.PRECISION,
) -> Sensitivities:
    """What halving each imperfection would gain, and the key rate's slope in each parameter.

    With no policy it studies the nodes' sheet. With instant news it studies the optimum, or the
    strongest simple rule on a chain too large to solve.
    """
    scorer = Scorer.checked(hardware, objective, method, seed, steps, precision)
    scorer, name, studied = subject(settled(scorer, policy), policy)
    return Sensitivities.of(scorer, name if policy is None else "policy", studied)


@showing_progress()
def requirements(
    hardware: Hardware | Layouts,
    target_rate: float,
    vary: str | Sequence[str] | None = None,
    objective: ObjectiveLike = bb84,
    *,
    limits: Mapping[str, float] | None = None,
    costs: Mapping[str, float] | None = None,
    precision: float = limits.PRECISION,
) -> Requirements | Alternatives:
    """What the keys in `vary` must be for the nodes' sheet to reach a rate, at the least cost.

    With instant news it is for the optimum, where the solver reaches, and for some baselines. With
    no `vary`, each key that has a flaw is tried alone. `vary` may also name `memories`, `modes` and
    `one_emitter`, and for the result of `best_layouts` its `sites`. By key, `limits` has the best
    value allowed, and `costs` the weight of its cost.
    """
    layouts = []
    if isinstance(hardware, Layouts):
        layouts = [row.hardware for row in hardware if row.hardware is not None]
        if hardware.best.hardware is None:
            raise InputError("hardware: no layout could be built, so give more sites.")
        hardware = hardware.best.hardware
    limits, costs = (
        ByName(Number(0))("limits", limits or {}),
        ByName(POSITIVE)("costs", costs or {}),
    )
    target, terms = POSITIVE("target_rate", target_rate), Terms(limits, costs, layouts)
    scorer = settled(Scorer.checked(hardware, objective, precision=precision))
    if vary is None:
        return each_alone(scorer, flawed_keys(scorer.hardware), target, terms)
    if not (names := Names(TEXT)("vary", vary)):
        raise InputError("vary=[]: name at least one key, as in vary='coherence_ms'.")
    return required(scorer, names, target, terms=terms)


@showing_progress()
def habits(
    hardware: Hardware,
    policy: object,
    objective: ObjectiveLike = bb84,
    *,
    method: str = "auto",
    seed: object = 0,
    steps: float | None = None,
    precision: float = limits.PRECISION,
) -> Habits:
    """What a policy does, with its pictures and a short rule that comes close to it."""
    scorer = settled(Scorer.checked(hardware, objective, method, seed, steps, precision), policy)
    return habits_of(scorer, "given", scored(scorer, policy))
