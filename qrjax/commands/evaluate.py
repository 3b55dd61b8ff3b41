"""Scores a saved policy, on its own chain or on another."""

from __future__ import annotations

from qrjax.commands.job import Job
from qrjax.commands.report import Report
from qrjax.study.scoring import Scored, shortfalls


def score_saved(report: Report) -> Scored:
    """The policy of `run=` on the job's chain."""
    assert report.job.saved is not None
    policy = report.job.saved.policy.for_chain(report.job.hardware.segments)
    report.status("the saved policy")
    return Scored(policy, report.scorer.rate(policy), {})


def run(job: Job) -> None:
    with Report(job) as report:
        policies = report.scorer.beside_baselines(
            "saved", score_saved(report), job.config["baselines"]
        )
        report.show(policies)
        report.warnings += shortfalls("saved", policies)
        report.finish(policies, run=job.config["run"])
