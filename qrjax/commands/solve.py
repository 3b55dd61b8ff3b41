"""Computes the baselines and the best policy exactly."""

from __future__ import annotations

from qrjax.commands.job import Job
from qrjax.commands.report import Report, rounded_up
from qrjax.runs.folder import POLICY_FILE
from qrjax.runs.policy_file import SavedPolicy, save_policy

_WIDE_GAP = 1e-4


def run(job: Job) -> None:
    with Report(job, "exact") as report:
        optimum = report.scorer.optimum  # first, so that a problem too large is refused at once
        save_policy(
            job.folder / POLICY_FILE,
            SavedPolicy(optimum.policy, job.hardware, job.config["objective"]),
        )
        policies = {**report.scorer.baselines(job.config["baselines"]), "optimum": optimum}
        report.show(policies)
        rate = optimum.rate
        print(f"No policy makes more than {rounded_up(rate.upper_bound or 0, 6):g} {report.unit}.")
        if (rate.error or 0) > _WIDE_GAP * (rate.key_rate or 0):
            report.warnings.append(
                "The bound is wide. Either ages outgrew the memory, so raise solver.memory_gb, "
                "or pairs are too rare for float64 to prove more."
            )
        report.finish(policies)
