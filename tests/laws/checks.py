"""Holds one chain's answers to the laws, and lists those that they break."""

import dataclasses
import functools
import itertools
import math
import tempfile
import time
import types
import warnings
from pathlib import Path

import jax
import numpy as np
import yaml
from scipy.optimize import linprog

import qrjax
from qrjax import Hardware, InputError, Objective
from qrjax.keys import keys_of
from qrjax.physics.conversion import physics_of
from qrjax.physics.flaws import flawed_keys, scaled_flaw, with_perfect_memories
from qrjax.physics.rate import RateEstimate
from qrjax.study.comparing.baselines import Baselines
from qrjax.study.designing.levers import Lever
from qrjax.study.designing.targets import required
from qrjax.study.designing.terms import Terms
from qrjax.study.scoring.open_keys import settled
from qrjax.study.scoring.remedies import distilling_that_suffices
from qrjax.study.scoring.scorer import Scorer
from tests.differential.datasheet import chain_of
from tests.differential.simulator import _fraction
from tests.helpers import result, run
from tests.laws.cases import draw_chain, on_a_bare_fibre

STEPS = 2**22  # an eighth of the usual sample or less
SHORTFALL = 0.02  # what a search on so small a sample may leave, as docs/code.md states
_WIDER = 5 / 3  # hundreds of chains make thousands of comparisons, so 3σ is widened to 5σ
_BRIGHT_RANGES = (0.002, 0.015, 0.08, 0.5)  # a fixed α is drawn between each two
_LEAST_CHECKED = 0.6  # of the laws that apply; a quarter of the chains have no key to compare
_MOST_REPEATERS = 3
_OF_THE_FIBRE = ("total_km", "segments")
_OF_A_NODE = {"t1_ms", "t2_ms"} | {
    f"{process}_{unit}"
    for process in ("coherence", "depolarizing", "loss", "retrieval")
    for unit in ("ms", "steps")
}
_CENSUS_STEPS = 2**18  # `explain` writes a row for each state that it has seen


class Inapplicable(Exception):
    """The law says nothing of this chain."""


def too_few_checked(held, unchecked):
    """The laws that applied to several chains, but compared nothing on most. Both count by law."""
    tried = held + unchecked
    laws = [law for law, count in tried.items() if count >= 4 and held[law] < count / 2]
    return laws + ["all laws together"] * (held.total() < _LEAST_CHECKED * max(tried.total(), 1))


def least_wait_for_news(cost):
    """The least decay from waiting, over all times at which the links could be made.

    A linear program in the steps at which each link is made and each node lets its qubits go.
    `cost` is that of a step, by node.
    """
    n = len(cost) - 1
    made, freed = np.split(np.eye(2 * n + 1), [n])
    stored = [(freed[node] - made[link], node) for link in range(n) for node in (link, link + 1)]
    heard = [(freed[end] - freed[node], abs(end - node)) for end in (0, n) for node in range(1, n)]
    gaps, least = zip(*[(gap, 0) for gap, _ in stored], *heard, strict=True)
    total = sum(cost[node] * gap for gap, node in stored)
    scale = max(cost) or 1
    return scale * linprog(total / scale, -np.array(gaps), -np.array(least)).fun


def _best_pair_is_of_use(hardware, goal):
    """By the plain simulator's own formulas."""
    keys = {"segments": hardware.segments, **hardware.given()}
    chain = chain_of({"photon_efficiency": 1} | keys if "herald" in keys else keys)
    stored = (1 - chain.unborn) * np.sum([*chain.decay[1:], *chain.decay[:-1]], axis=0)
    if chain.local and not chain.measuring:
        stored = stored - [least_wait_for_news(cost) for cost in -np.transpose(chain.decay)]
    pair = np.prod([*chain.link_state, *chain.swap_state[1:-1], np.exp(stored)], axis=0)
    if goal.get("objective") == "pairs":
        return (1 + pair.sum()) / 4 >= goal["min_fidelity"]
    return _fraction(pair * chain.reading, goal) > 0


def _flaw(hardware, name):
    return np.abs(np.subtract(scaled_flaw(hardware, name, 0.5), getattr(hardware, name)))


class Laws:
    def __init__(self, seed):
        self.seed, (self.env, self.goal) = seed, draw_chain(seed)
        self.chain, self.objective = Hardware(**self.env), Objective(**self.goal)
        self.rng = np.random.default_rng([seed, 4])
        # By law: the seconds that it took, or why it was not checked.
        self.held, self.inapplicable, self.unknown, self.refused = {}, {}, {}, {}
        self.faults, self.worst_shortfall, self.comparisons = [], 0.0, 0

    def scorer(self, chain):
        """The solver's searches take minutes on a longer chain, so they serve only rare pairs."""
        scorer = settled(Scorer(chain, self.objective, seed=self.seed, steps=STEPS))
        physics = scorer.physics
        rare = physics.memory_steps < physics.waiting_steps / 2
        return dataclasses.replace(
            scorer, method="auto" if rare or chain.segments < 3 else "sampled"
        )

    def answer(self, chain):
        """The strongest simple rule, tuned and scored as every command does it."""
        baselines = Baselines(self.scorer(chain))
        baselines.scorer.require_pairs()
        return baselines[baselines.strongest_rule]

    @functools.cached_property
    def best(self):
        return self.answer(self.chain)

    def never_below(self, more, less, claim):
        """Both have a `key_rate` and an `error`. Unknown is neither above nor below."""
        if more.key_rate is None or not less.key_rate:
            return
        self.comparisons += 1
        gap = less.key_rate - more.key_rate - _WIDER * math.hypot(more.error, less.error)
        self.worst_shortfall = max(self.worst_shortfall, gap / less.key_rate)
        if gap > SHORTFALL * less.key_rate:
            self.faults.append(
                f"{claim}: {more.key_rate:.5g} ± {more.error:.2g} is below "
                f"{less.key_rate:.5g} ± {less.error:.2g}"
            )

    def rates_where_known(self, chains):
        for name, chain in chains.items():
            try:
                yield name, self.answer(chain).rate
            except InputError:
                continue

    def tuned_bright_state(self):
        if not self.chain.lacks_bright_state:
            raise Inapplicable("no α is left open")
        edges = np.log(_BRIGHT_RANGES)
        alphas = np.exp(self.rng.uniform(edges[:-1], edges[1:])).round(4).tolist()
        fixed = {alpha: self.chain.replace(bright_state=alpha) for alpha in alphas}
        for alpha, rate in self.rates_where_known(fixed):
            self.never_below(self.best.rate, rate, f"a tuned α against {alpha}")

    def distillation(self):
        if self.chain.memories == 1:
            raise Inapplicable("one memory")
        gates = {"distillation_fidelity": self.chain.distillation_fidelity or 0.999}
        on = self.chain.replace(distillation=True, **gates)
        off = self.chain.replace(distillation=False, distillation_fidelity=None)
        rates = (self.best if chain == self.chain else self.answer(chain) for chain in (on, off))
        self.never_below(*(scored.rate for scored in rates), "distillation on against off")

    def better_hardware(self):
        name, now = str(self.rng.choice(flawed_keys(self.chain))), self.best.rate
        better = self.chain.replace(**{name: scaled_flaw(self.chain, name, 0.5)})
        self.never_below(self.answer(better).rate, now, f"half the flaw in {name}")

    def better_node(self):
        """One node's figure alone, by much: a rule that ties the nodes together would then lose."""
        chain, now = self.chain, self.best.rate
        if now.key_rate == 0:
            raise Inapplicable("it has no key to lose")
        by_node = [name for name in flawed_keys(chain) if name in _OF_A_NODE]
        name, node = str(self.rng.choice(by_node)), self.rng.integers(chain.segments + 1)
        if name == chain.memory_key and chain.t1_ms is not None:
            name = "t1_ms"  # which T2 must not pass twice
        values = np.ones(chain.segments + 1) * getattr(chain, name)
        values[node] *= self.rng.choice([3, 30, np.inf])
        better = self.answer(chain.replace(**{name: values.tolist()})).rate
        self.never_below(better, now, f"{name}={values.tolist()}")

    def open_ends(self):
        if self.chain.end_nodes or self.chain.swap_control or self.objective.counted == "pairs":
            raise Inapplicable("its ends are not left to the key")
        other = {"store": "measure", "measure": "store"}[self.best.rate.hardware.end_nodes]
        rate = self.answer(self.chain.replace(end_nodes=other)).rate
        self.never_below(self.best.rate, rate, f"open ends against ends that {other}")

    def perfect_memories(self):
        budget = self.best.rate.error_budget
        perfect, rates = budget.with_perfect_memories, {"the chain's own": self.best.rate}
        chain, key = self.best.rate.hardware, self.chain.memory_key
        longer = chain.replace(**{key: scaled_flaw(chain, key, 0.1), "t1_ms": None})
        scorer = Scorer(longer, self.objective, "sampled", self.seed, STEPS)
        rates["longer memories"] = scorer.rate(self.best.policy)
        if chain.swap_control and chain.segments > 2:
            rates["doubling"] = Baselines(scorer)["doubling"].rate
        for name, rate in rates.items():
            self.never_below(perfect, rate, f"perfect memories against {name}")
        causes = [value for cause in budget.causes.values() for value in cause.values()]
        if min(causes) < -1e-9 or max(causes) > 1 + 1e-9:
            self.faults.append(f"the error budget is out of range: {budget.causes}")
        if (self.best.rate.fidelity or 0) > budget.best_fidelity + 1e-5:
            self.faults.append(f"the pairs pass best_fidelity={budget.best_fidelity}")

    def _budget(self, chain):
        """That of a sample with no pairs, since the advice needs none."""
        scorer = self.scorer(chain)
        nothing = RateEstimate.of(scorer.physics, self.objective, np.zeros(5), (0, 0), "sampled")
        return scorer.shown(nothing).error_budget

    def _is_of_use(self, chain):
        """At the tuned α, or at any multiple of it."""
        built = self.scorer(chain).hardware
        factors = np.geomspace(0.25, 4, 9) if chain.lacks_bright_state else ()
        others = [np.minimum(factor * np.array(built.bright_state), 0.5) for factor in factors]
        chains = [built, *(built.replace(bright_state=bright) for bright in others)]
        return [_best_pair_is_of_use(one, self.goal) for one in chains]

    def advice(self):
        budget = self._budget(self.chain)
        if not budget.is_hopeless:
            raise Inapplicable("it has a key")
        self.comparisons += 1
        if any(self._is_of_use(self.chain)):
            self.faults.append("it is called hopeless, but its best pair is of use")
        for name, value in budget.would_suffice.items():
            followed = self.chain.replace(**{name: value})
            if not self._is_of_use(followed)[0]:
                self.faults.append(f"{name}={value} was advised, and gives no rate")
            if keys_of(Hardware)[name].flaw is None:
                continue
            short = followed.replace(**{name: scaled_flaw(followed, name, 1.05)})
            if any(self._is_of_use(short)):
                self.faults.append(f"5% short of {name}={value} gives a rate too")
            elsewhere = self._budget(short).would_suffice.get(name, math.nan)
            if not np.allclose(elsewhere, value, 0, 0.03 * np.max(_flaw(followed, name))):
                self.faults.append(f"{name}={value} was advised, and {elsewhere} from 5% short")

    def advice_to_distil(self):
        budget = self._budget(self.chain)
        way = distilling_that_suffices(budget.hardware, self.objective)
        if budget.memory_can_help or way is None:
            raise Inapplicable("distilling by thresholds is not advised")
        rate = self.answer(with_perfect_memories(self.chain.replace(**way.changes))).rate
        self.comparisons += rate.key_rate is not None
        if rate.key_rate == rate.error == 0:
            self.faults.append(f"{way} was advised, and gives no rate: {rate.note}")

    def requirement(self):
        if not self.best.rate.key_rate:
            raise Inapplicable("it has no rate to raise")
        name, target = str(self.rng.choice(flawed_keys(self.chain))), 1.2 * self.best.rate.key_rate

        def need_from(chain):
            scorer = dataclasses.replace(self.scorer(chain), method="sampled")
            return next(iter(required(scorer, [name], target, only_first=True).needs.items()))

        def rate_at(chain):
            return Baselines(self.scorer(chain)).roughly(policy).rate

        policy, need = need_from(self.chain)
        if not need.reached or not np.all(np.isfinite(getattr(need.hardware, name))):
            raise Inapplicable(f"{name} does not reach the target")
        followed = self.chain.replace(**{name: getattr(need.hardware, name)})
        wanted = dataclasses.replace(self.best.rate, key_rate=target, error=need.error)
        self.never_below(rate_at(followed), wanted, f"the {name} required")
        short = followed.replace(**{name: scaled_flaw(followed, name, 1.05)})
        self.never_below(wanted, rate_at(short), f"5% short of the {name} required")
        # Where the rate hardly depends on a key, two answers may differ and both be right.
        again = need_from(followed.replace(**{name: scaled_flaw(followed, name, 0.5)}))[1]
        rate = rate_at(self.chain.replace(**{name: getattr(again.hardware, name)}))
        self.never_below(rate, wanted, f"the {name} required from another start")

    def plan(self):
        """Followed, it reaches its target within its limits, and no single key is cheaper."""
        if not self.best.rate.key_rate:
            raise Inapplicable("it has no rate to raise")
        keys = [name for name in flawed_keys(self.chain) if not name.startswith("reset")]
        names, target = self.rng.permutation(keys)[:3].tolist(), 1.3 * self.best.rate.key_rate
        limit, way = scaled_flaw(self.chain, names[0], 0.8), keys_of(Hardware)[names[0]].improves
        limit = way * max(way * entry for entry in np.ravel(limit) if math.isfinite(entry))
        terms = Terms({names[0]: float(limit)}, {names[-1]: 2})
        scorer = dataclasses.replace(self.scorer(self.chain), method="sampled")
        policy, need = next(iter(required(scorer, names, target, terms=terms).needs.items()))
        if not need.reached:
            raise Inapplicable(f"{names} do not reach the target")
        followed = self.chain.replace(**{name: getattr(need.hardware, name) for name in names})
        wanted = dataclasses.replace(self.best.rate, key_rate=target, error=need.error)
        rate = Baselines(self.scorer(followed)).roughly(policy).rate
        self.never_below(rate, wanted, f"the plan for {names}")
        now, then = (way * np.ravel(getattr(one, names[0])) for one in (self.chain, followed))
        if np.any(then > np.maximum(way * limit, now)):
            self.faults.append(f"the plan has {followed.shown(names[0])}, past its limit {limit}")
        for name in names:
            lever = Lever(scorer.hardware, name, terms)
            as_dear = min(math.sqrt(need.cost / lever.weight), lever.most)
            alone = getattr(lever.pulled(scorer.hardware, as_dear), name)
            rival = Baselines(self.scorer(self.chain.replace(**{name: alone}))).roughly(policy).rate
            self.never_below(rate, rival, f"the plan against {name} alone, at the same cost")

    def finite_key(self):
        if not self.chain.is_timed or self.objective.objective != "bb84":
            raise Inapplicable("it has no finite key")
        chain, policy = self.best.rate.hardware, self.best.policy
        for duration, cost in ((1e3, 1.0), (1e12, 1.3)):
            goal = Objective(error_correction=cost, duration_s=duration)
            rate = Scorer(chain, goal, steps=STEPS).rate(policy, precise=False)
            self.comparisons += bool(rate.key_rate)
            if rate.key_rate is not None and rate.finite_key_bits > duration * rate.key_rate:
                self.faults.append(f"{rate.finite_key_bits} bits in {duration} s at {rate!r}")

    def same_rate(self, first, second, claim):
        """Two entries of result.json, or two rates as such."""
        if first["key_rate"] is None or second["key_rate"] is None:
            return
        self.comparisons += bool(first["key_rate"] or second["key_rate"])
        allowed = _WIDER * math.hypot(first["error"], second["error"]) + 1e-6 * first["key_rate"]
        if abs(first["key_rate"] - second["key_rate"]) > allowed:
            self.faults.append(f"{claim}: {first['key_rate']} read back as {second['key_rate']}")

    def _read_back(self, chain, policy, entry, claim):
        again = qrjax.sampled_rate(chain, policy, self.objective, steps=STEPS, max_steps=STEPS)
        self.same_rate(entry, again.as_dict(), claim)

    def saved_rule(self):
        chain, entry = self.best.rate.hardware, self.best.as_dict()
        with tempfile.TemporaryDirectory() as scratch:
            saved = qrjax.load_policy(qrjax.save_policy(scratch, self.best.policy, chain))
        self._read_back(chain, saved, entry, "policy.npz")
        self._read_back(chain, entry, entry, "an entry of result.json")

    def _command(self, command, env, folder, *keys, steps=STEPS):
        (datasheet := folder.with_suffix(".yaml")).write_text(yaml.safe_dump(env))
        keys += (
            f"sampler.steps={steps}",
            *(f"{name}={value}" for name, value in self.goal.items()),
        )
        devices = f"devices={jax.local_device_count()}"
        status, output = run(command, f"env={datasheet}", devices, *keys, folder=folder)
        assert status in (0, 2) and "Traceback" not in output, output
        if status:
            raise InputError(output.strip().splitlines()[-1])
        return result(folder)

    def written_sheet(self):
        if self.chain.segments == 1:
            raise Inapplicable("it stores no link")
        with tempfile.TemporaryDirectory() as scratch:
            saved = qrjax.save_policy(scratch, self.best.policy, self.best.rate.hardware)
            written = self._command(
                "explain",
                self.env,
                folder := Path(scratch, "run"),
                f"run={saved}",
                steps=_CENSUS_STEPS,
            )
            name = "nodes.csv" if written["env"]["knowledge"] == "local" else "rule.csv"
            sheet = qrjax.load_policy(folder / name)
        entry = written["policies"][written["short_rule"]["policy"]]
        self._read_back(Hardware.of(written["env"]), sheet, entry, name)

    @functools.cached_property
    def fibre(self):
        if (env := on_a_bare_fibre(self.env)) is None:
            raise Inapplicable("it has no fibre")
        return env

    def _plain_ramps(self, repeaters):
        """Equal spacing, with cut-offs in proportion to the length."""
        chain = Hardware(**self.fibre | {"segments": repeaters + 1})
        chain = chain.replace(distillation=False, distillation_fidelity=None)
        chain = (
            chain.replace(bright_state=0.1 / chain.segments) if chain.lacks_bright_state else chain
        )
        physics = physics_of(chain := chain.settled(self.objective.objective))
        for waits in (0.5, 2, 8) if repeaters else (1,):
            first = waits * min(physics.waiting_steps, physics.memory_steps / 2)
            ramp = [math.ceil(first * length) for length in range(1, chain.segments)]
            ramp = qrjax.Cutoff.by_reach(ramp) if physics.local else ramp
            yield qrjax.sampled_rate(chain, ramp, self.objective, steps=STEPS, max_steps=STEPS)

    def placing(self):
        """Through the command, so that its files are read back too."""
        with tempfile.TemporaryDirectory() as scratch:
            folder = Path(scratch, "run")
            written = self._command("place", self.fibre, folder, f"max_repeaters={_MOST_REPEATERS}")
            chain, policy = Hardware.from_file(folder / "best.yaml"), qrjax.load_policy(folder)
        rows = [types.SimpleNamespace(**row) for row in written["layouts"]]
        self._read_back(chain, policy, written["layouts"][written["best_repeaters"]], "best.yaml")
        for count in range(_MOST_REPEATERS + 1):
            try:
                ramps = list(self._plain_ramps(count))
            except InputError:
                continue
            for row in [rows[written["best_repeaters"]], *rows[count : count + 1]]:
                for ramp in ramps:
                    self.never_below(row, ramp, f"place against a ramp with {count} repeaters")

    @property
    def _placing_options(self):
        return {"objective": self.objective, "max_repeaters": 2, "steps": STEPS, "progress": False}

    def more_sites(self):
        spans = self.rng.dirichlet([3] * 4) * self.fibre["total_km"]
        fewer = np.add.reduceat(spans, np.delete(np.arange(4), self.rng.integers(1, 4)))
        env = {name: value for name, value in self.fibre.items() if name not in _OF_THE_FIBRE}
        more, less = (
            qrjax.best_layouts(Hardware(segment_km=route, **env), **self._placing_options)
            for route in (spans, fewer)
        )
        for row, rival in [(more.best, less.best), *zip(more, less, strict=False)]:
            self.never_below(
                row, rival, f"more sites against fewer, with {rival.repeaters} repeaters"
            )

    def more_fibres(self):
        """Two ways between the same ends, against each alone, with stations at the sites."""
        env = {name: value for name, value in self.fibre.items() if name not in _OF_THE_FIBRE}
        ways = {"north": self.rng.dirichlet([3] * 2), "south": 1.1 * self.rng.dirichlet([9] * 3)}
        edges = ["From,To,km"]
        for way, shares in ways.items():
            nodes = ["A", *(f"{way} {at}" for at in range(1, len(shares))), "B"]
            for (near, far), share in zip(itertools.pairwise(nodes), shares, strict=True):
                edges.append(f"{near},{far},{share * self.fibre['total_km']:.6f}")
        options = self._placing_options | {"start": "A", "end": "B"}
        options["stations"] = "sites" if "herald" in env else "anywhere"
        with tempfile.TemporaryDirectory() as scratch:
            (network := Path(scratch, "network.csv")).write_text("\n".join(edges))
            parts = Hardware(segment_km=1, **env)
            both, *alone = (
                qrjax.best_layouts(parts, network, avoid=avoid, **options)
                for avoid in ((), "south 1", "north 1")
            )
        for one in alone:
            for row, rival in [(both.best, one.best), *zip(both, one, strict=False)]:
                self.never_below(row, rival, f"two ways against one, {rival.repeaters} repeaters")

    ALWAYS = (
        *("tuned_bright_state", "distillation", "better_hardware", "better_node"),
        *("open_ends", "perfect_memories"),
        *("advice", "advice_to_distil", "finite_key", "saved_rule"),
    )
    # These take a minute or more, so a chain meets only one of them.
    IN_TURNS = ("placing", "requirement", "more_sites", "more_fibres", "written_sheet", "plan")

    def run(self, names=None):
        for name in names or (*self.ALWAYS, self.IN_TURNS[self.seed % len(self.IN_TURNS)]):
            began, before = time.monotonic(), (self.comparisons, len(self.faults))
            try:
                with warnings.catch_warnings():
                    warnings.simplefilter("ignore")
                    getattr(self, name)()
            except Inapplicable as reason:
                self.inapplicable[name] = str(reason)
            except InputError as reason:
                self.refused[name] = str(reason)
            else:
                if self.comparisons == before[0]:
                    self.unknown[name] = "there was no rate to compare"
                elif len(self.faults) == before[1]:
                    self.held[name] = time.monotonic() - began
        return self
