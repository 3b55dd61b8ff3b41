"""Asks every way to a rate about one case, and lists where they disagree."""

import math
import tempfile
import warnings
from pathlib import Path
from typing import NamedTuple

import jax
import jax.numpy as jnp
import yaml

import qrjax
from qrjax import Hardware, InputError, Objective
from qrjax.exact import size
from qrjax.exact.evaluate import computed_rate
from qrjax.exact.method import FULL, for_policy, require_solver
from qrjax.physics.conversion import physics_of
from qrjax.physics.fibre import direct_link
from qrjax.policies.custom import policy_for
from qrjax.study.comparing.baselines import Baselines
from qrjax.study.scoring.scorer import Scorer
from tests.differential import rules
from tests.differential.datasheet import chain_of
from tests.differential.nodes import Nodes
from tests.differential.playing import played
from tests.differential.simulator import Simulator, simulate
from tests.helpers import result, run

# Hundreds of cases make thousands of comparisons, so a sample's 3σ is widened to 5σ.
_WIDER = 5 / 3
_STEPS, _EVENTS = 2**20, 40_000
_QUICK_WORK = 2e7
_FLOAT32 = 2e-5


class Declined(Exception):
    """A way that gives no number, and says why."""


class Answer(NamedTuple):
    """Each figure as (value, the most that it may be off)."""

    key: tuple | None = None
    pairs: tuple | None = None
    xx: tuple | None = None
    zz: tuple | None = None


def _answer(rate):
    if rate["key_rate"] is None or "locks up" in rate.get("note", ""):
        raise Declined(rate["note"])
    wider = _WIDER if rate["method"] == "sampled" else 1
    figures = {
        "key": (rate["key_rate"], wider * rate["error"]),
        "pairs": (rate["raw_rate"], wider * rate["raw_error"]),
    }
    # A rate states no error for its correlations, so only an exact one is held to them.
    if rate["method"] == "exact" and rate["raw_error"] < 1e-6 * rate["raw_rate"]:
        figures |= {axis: (rate[axis], 1e-6) for axis in ("xx", "zz")}
    return Answer(**figures)


class Check:
    def __init__(self, case):
        self.case, self.chain, self.goal = case, Hardware(**case.env), Objective(**case.goal)
        self.policy, self.physics = case.rule.policy(), physics_of(self.chain)
        self.answers, self.declined, self.faults = {}, {}, []

    def _ask(self, name, way):
        try:
            with warnings.catch_warnings(record=True) as warned:
                warnings.simplefilter("always", UserWarning)
                answer = way()
            if causes := [warning for warning in warned if warning.category is UserWarning]:
                raise Declined(causes[0].message)
            self.answers[name] = answer
        except (InputError, Declined) as reason:
            self.declined[name] = str(reason)

    def _plain(self):
        case, chain = self.case, chain_of(self.case.env)
        simulator = (Nodes if chain.local else Simulator)(chain, case.rule, case.seed)
        simulated = simulate(simulator, case.goal, _EVENTS)
        if isinstance(simulated, str):
            raise Declined(simulated)
        figures = {name: (value, 5.5 * sigma) for name, (value, sigma) in simulated.items()}
        if "key" in figures:
            figures["key"] = (max(figures["key"][0], 0), figures["key"][1])
        return Answer(**figures)

    def _sampled(self, chain):
        options = {"steps": _STEPS, "max_steps": 4 * _STEPS, "chains": 256, "seed": self.case.seed}
        return _answer(qrjax.sampled_rate(chain, self.policy, self.goal, **options).as_dict())

    def _env(self):
        env, sums = played(self.chain, self.policy, self.goal, self.case.seed)
        if sums["pairs"].mean() < 10 or abs(sums["xx"].sum()) < 200:
            raise Declined("too few good pairs for the chains to have settled")
        key, error = env.rate(sums)
        pairs, raw_error = qrjax.Env(self.chain, "pairs").rate(sums)
        return Answer((key, _WIDER * error + _FLOAT32 * key), (pairs, _WIDER * raw_error))

    def _require_quick(self):
        fitted = policy_for(self.policy, self.physics)
        for bounded in (True, False):
            kind, structure, grid, _ = for_policy(self.physics, fitted, self.goal, FULL, bounded)
            long = (
                kind in ("whole", "capped")
                and size.work(structure, self.physics, grid) > _QUICK_WORK
            )
            if long or (grid and size.state_count(structure, grid.cells) > 10**5):
                raise Declined("left out, since it would take minutes")

    def _exact(self, chain):
        self._require_quick()
        return _answer(qrjax.exact_rate(chain, self.policy, self.goal).as_dict())

    def _grid(self):
        """Also where whole ages are in reach."""
        fitted, budget = (
            policy_for(self.policy, self.physics),
            FULL._replace(work=0, memory_gb=0.01),
        )
        method = require_solver(
            for_policy(self.physics, fitted, self.goal, budget._replace(optimum_work=0))
        )
        return _answer(computed_rate(self.physics, fitted, self.goal, method, 1).as_dict())

    def _key_rate(self, transformed):
        """It states no error, so it is given that of `exact_rate`, or of a grid if it is on one."""
        self._require_quick()
        cap = None if type(self.case.rule) is not rules.Function else max(self.case.rule.cutoffs)

        def rate(hardware):
            return qrjax.key_rate(hardware, self.policy, self.goal, age_cap=cap)

        try:
            value = float(transformed(rate)(self.chain))
        except jax.errors.JaxRuntimeError as error:  # a refusal from inside a compiled program
            assert "UnresolvedError" in str(error), error
            raise Declined("key_rate cannot resolve the ages") from None
        errors = [self.answers[way].key[1] for way in ("exact", "grid") if way in self.answers]
        return Answer((value, max(errors, default=0) + _FLOAT32 * value + 1e-37))

    def _command(self):
        with tempfile.TemporaryDirectory() as scratch:
            (datasheet := Path(scratch, "lab.yaml")).write_text(yaml.safe_dump(self.case.env))
            as_read = self.chain.as_in_paper()  # by the instruments, for the command to follow
            saved = qrjax.save_policy(Path(scratch, "own.npz"), self.policy, as_read, self.goal)
            keys, folder = (
                (f"run={saved}", f"env={datasheet}", "sampler.steps=3e5"),
                Path(scratch, "run"),
            )
            status, output = run("evaluate", *keys, "sampler.chains=256", folder=folder)
            assert status in (0, 2) and "Traceback" not in output, output
            if status:
                raise Declined(output.strip().splitlines()[-1])
            return _answer(result(folder)["policies"]["saved"])

    def _bound(self, chain):
        small = self.chain.segments <= (2 if self.chain.swap_control else 3)
        scorer = Scorer(chain, self.goal, steps=_STEPS, chains=256)
        best = Baselines(scorer).optimum if small else None
        if best is None or best.rate.upper_bound is None:
            raise Declined("no bound is quick")
        return best.rate

    def _compare(self):
        ways = list(self.answers.items())
        for at, (name, answer) in enumerate(ways):
            for other, theirs in ways[:at]:
                for figure, one, two in zip(Answer._fields, answer, theirs, strict=True):
                    if (
                        one
                        and two
                        and not abs(one[0] - two[0]) <= one[1] + two[1] + 1e-6 * abs(one[0])
                    ):
                        self.faults.append(
                            f"{figure}: {name} gives {one[0]:.6g} ± {one[1]:.2g}, "
                            f"{other} {two[0]:.6g} ± {two[1]:.2g}"
                        )

    def _hold_below(self, bound, name):
        for way, answer in self.answers.items():
            if answer.key and answer.key[0] - answer.key[1] > bound * (1 + 1e-9):
                self.faults.append(f"{way} gives {answer.key[0]:.6g}, above {name}, {bound:.6g}")

    def _hold_improvement(self):
        """A better node never lowers the optimum, so its bound holds for this chain's rates too."""
        better, name = self.case.improved()
        self._ask("improved", lambda: self._bound(Hardware(**better.env)))
        if (best := self.answers.pop("improved", None)) is not None:
            self._hold_below(best.upper_bound, f"the bound with a longer {name}")
            self.answers["improved"] = Answer()

    def run(self, with_command):
        self._ask("plain", self._plain)
        self._ask("sampled", lambda: self._sampled(self.chain))
        self._ask("env", self._env)
        if self.physics.is_solvable:
            self._ask("exact", lambda: self._exact(self.chain))
            self._ask("grid", self._grid)
            for name, transformed in (
                ("key_rate", lambda leaf: leaf),
                ("jit", jax.jit),
                ("vmap", _mapped),
            ):
                self._ask(name, lambda transformed=transformed: self._key_rate(transformed))
        mirror = self.case.mirrored()
        is_symmetric = self.case.rule.is_mirror_symmetric and not self.chain.one_emitter
        if is_symmetric and mirror.env != self.case.env:
            way = self._exact if "exact" in self.answers else self._sampled
            self._ask("mirror", lambda: way(Hardware(**mirror.env)))
        if with_command:
            self._ask("command", self._command)
        self._compare()
        self._ask("bound", lambda: self._bound(self.chain))
        if (best := self.answers.pop("bound", None)) is not None:
            if best.key_rate is not None:
                self._ask("optimum", lambda: _answer(best.as_dict()))
            self._hold_below(best.upper_bound, "the solver's bound")
            self._hold_improvement()
        if self.chain.segments == 1 and self.goal.counted == "bits":
            direct = direct_link(self.chain)
            self._hold_below(direct.bound if direct else math.inf, "the repeaterless bound")
        return self


def _mapped(rate):
    def first_of_two(hardware):
        return jax.vmap(rate)(jax.tree.map(lambda leaf: jnp.array([leaf, leaf]), hardware))[0]

    return first_of_two
