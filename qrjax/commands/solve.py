"""Finds the best protocol for a datasheet, and what bounds it."""

from __future__ import annotations

from qrjax.commands.job import Job
from qrjax.commands.report import Lead, Report
from qrjax.commands.settings import Settings
from qrjax.study.library import answered
from qrjax.study.scoring.optimum import doubts_about


def run(job: Job[Settings]) -> None:
    with Report(job) as report:
        best = answered(report.scorer, job.settings.baselines)
        comparison = best.comparison
        report.save_policy(comparison.best, best.policy)
        if "optimum" in comparison:
            report.warnings += doubts_about(comparison["optimum"].rate, best.rate)
        report.finish(comparison, Lead.of_saved_policy(job, comparison, comparison.best))
