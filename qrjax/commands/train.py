"""Learns a policy: runs the compiled scan in slices, and logs and saves between them."""

from __future__ import annotations

import collections
import statistics
import time
from typing import Any

import jax
from jax.experimental import multihost_utils

from qrjax.commands.job import Job
from qrjax.commands.report import Report, levels, progress_bar
from qrjax.ppo.config import PPOConfig
from qrjax.ppo.trainer import Row, Trainer
from qrjax.runs.files import MetricsLog
from qrjax.runs.folder import POLICY_FILE, RESULT_FILE
from qrjax.runs.policy_file import SavedPolicy, save_policy, snapshot_path
from qrjax.study import learning
from qrjax.study.scoring import Scored, shortfalls

_GRACE_SECONDS = 1.6  # for the slice under way and a checkpoint, after Ctrl-C
_SNAPSHOTS = 10
_CURVE_POINTS = 100


class _Run:
    """A trainer with the files that outlive it."""

    def __init__(self, job: Job, report: Report) -> None:
        self.job, self.report, config = job, report, job.config
        seeds = range(config["seed"], config["seed"] + config["seeds"])
        ppo = PPOConfig(**config["ppo"])
        self.trainer = Trainer(job.hardware, ppo, report.scorer.objective, seeds)
        if job.saved is not None:
            self.trainer.start_from(job.saved.policy, job.saved.critic)
        self.log = MetricsLog(job.folder / "metrics.csv")
        self._checkpoints: Any = None
        state = self.trainer.gather()
        if job.writes and (job.folder / "checkpoints").exists():
            state = self.checkpoints.restore(state)
        self.trainer.load(
            multihost_utils.broadcast_one_to_all(state) if jax.process_count() > 1 else state
        )
        if job.writes:
            self.log.keep_first(self.trainer.update * len(seeds))

    @property
    def checkpoints(self) -> Any:
        if self._checkpoints is None:
            # Orbax is slow to import, and the first updates need not wait for it.
            from qrjax.runs.checkpoints import Checkpoints

            self._checkpoints = Checkpoints(self.job.folder)
        return self._checkpoints

    def saved(self, policy: Any, member: int) -> SavedPolicy:
        critic = self.trainer.weights("critic", member)
        return SavedPolicy(policy, self.job.hardware, self.job.config["objective"], critic)

    def train(self) -> None:
        trainer, job = self.trainer, self.job
        batch, length = trainer.plan.batch, trainer.plan.updates_a_slice
        alone = jax.process_count() == 1
        recent: collections.deque[Row] = collections.deque(maxlen=4 * length * len(trainer.seeds))
        options = {
            "total": trainer.updates * batch,
            "initial": trainer.update * batch,
            "disable": not job.writes,
        }
        with progress_bar(desc="training", unit=" steps", unit_scale=True, **options) as bar:
            while trainer.update < trainer.updates:
                before, rows = trainer.update, trainer.run_slice()
                job.interrupts.grace = _GRACE_SECONDS * alone
                recent += rows
                bar.set_postfix_str(
                    f"{trainer.key_rate(recent):.4g} {self.report.unit}", refresh=False
                )
                bar.update((trainer.update - before) * batch)
                if job.writes:
                    self._record(before, rows)
                # By the count of updates, so that all processes agree.
                every = length * job.config["checkpoint_every"]
                stops = alone and job.interrupts.received is not None
                if (
                    stops
                    or trainer.update // every > before // every
                    or trainer.update == trainer.updates
                ):
                    state = trainer.gather()
                    if job.writes:
                        self.checkpoints.save(trainer.update, state)
                if stops:
                    job.interrupts.leave()
        job.interrupts.grace = 0

    def _record(self, before: int, rows: list[Row]) -> None:
        trainer = self.trainer
        self.log.append(rows)
        point = {name: rows[-1][name] for name in ("steps", "entropy", "kl", "skipped")}
        self.report.tracker.log({**point, "key_rate": trainer.key_rate(rows)})
        if trainer.update * _SNAPSHOTS // trainer.updates > before * _SNAPSHOTS // trainer.updates:
            save_policy(
                snapshot_path(self.job.folder, trainer.update),
                self.saved(trainer.policy(0, rows), 0),
            )


def _spread(finals: list[Scored]) -> dict[str, Any]:
    rates = [final.rate.key_rate for final in finals if final.rate.key_rate is not None]
    spread: dict[str, Any] = {"policies": [final.as_dict() for final in finals]}
    if len(rates) > 1:
        spread |= {
            "mean": statistics.fmean(rates),
            "std": statistics.stdev(rates),
            "min": min(rates),
            "max": max(rates),
        }
    return spread


def _conclude(run: _Run, training_seconds: float) -> None:
    from qrjax.runs import plots

    job = run.job
    report = run.report
    trainer = run.trainer
    rows = run.log.read()
    report.status("the learned policy")
    finals = [
        learning.final_policy(trainer, member, rows, report.scorer)
        for member in range(len(trainer.seeds))
    ]
    best, more = 0, {}
    if len(finals) > 1:
        best = report.scorer.best_of([final.policy for final in finals])
        more = {"seeds": _spread(finals)}
        for member, final in enumerate(finals):
            save_policy(
                job.folder / "policies" / f"seed_{trainer.seeds[member]}.npz",
                run.saved(final.policy, member),
            )
    save_policy(job.folder / POLICY_FILE, run.saved(finals[best].policy, best))
    policies = report.scorer.beside_baselines("learned", finals[best], job.config["baselines"])
    picture = job.folder / "learning_curve.png"
    curves = [trainer.curve(member, rows, _CURVE_POINTS) for member in range(len(finals))]
    lines = {name: level for name, level in levels(policies).items() if name != "learned"}
    report.pictures.append(plots.learning_curve(picture, curves, lines, report.title, report.unit))
    report.show(policies)
    if "std" in (spread := more.get("seeds", {})):
        print(
            f"It is the best of {len(finals)} seeds, "
            f"whose mean is {spread['mean']:.6g} {report.unit} "
            f"with a standard deviation of {spread['std']:.2g}."
        )
    report.warnings += learning.training_warnings(trainer, rows) + shortfalls("learned", policies)
    training = {
        "steps": trainer.updates * trainer.plan.batch,
        "updates": trainer.updates,
        "skipped_updates": learning.skipped_updates(trainer, rows),
    }
    report.finish(policies, **more, training=training, training_seconds=round(training_seconds, 2))


def run(job: Job) -> None:
    if job.config["resume"] and (job.folder / RESULT_FILE).exists():
        print(f"{job.folder} has already finished; its result is in {RESULT_FILE}.")
        return
    with Report(job) as report:
        report.scorer.require_reach()
        started, current = time.monotonic(), _Run(job, report)
        current.train()
        if jax.process_count() > 1:
            jax.distributed.shutdown()  # the first process scores alone, and the others may go
        if job.writes:
            _conclude(current, time.monotonic() - started)
