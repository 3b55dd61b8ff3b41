"""Computes the baselines and the best policy, with an upper bound."""

from __future__ import annotations

from qrjax.commands.job import Job
from qrjax.commands.report import Lead, Report
from qrjax.commands.settings import Settings
from qrjax.study.comparing.baselines import Baselines
from qrjax.study.comparing.comparison import Comparison

_WIDE_GAP = 1e-4
_WIDE_GAP_ON_A_GRID = 0.05


def run(job: Job[Settings]) -> None:
    with Report(job, "solver", check=lambda scorer: scorer.optimum_method) as report:
        baselines = Baselines(report.scorer)
        optimum = baselines.optimum
        assert optimum is not None
        report.save_policy(optimum.policy)
        rate = optimum.rate
        gap = (rate.upper_bound or 0) - rate.merit
        if not report.scorer.physics.age_fixes_state:
            if gap > _WIDE_GAP_ON_A_GRID * rate.merit + (rate.error or 0):
                report.warnings.append(
                    "The bound is wide, since the nodes' noise is far from being in proportion to "
                    "their weights. qrjax.train learns on the true chain, and may do better."
                )
        elif rate.method == "exact" and gap > _WIDE_GAP * rate.merit:
            report.warnings.append(
                "The bound is wide. Either ages outgrew the memory, so raise solver.memory_gb, "
                "or pairs are too rare for float64 to prove more."
            )
        elif (rate.upper_bound or 0) > (1 + _WIDE_GAP_ON_A_GRID) * (rate.merit + (rate.error or 0)):
            report.warnings.append(
                "The bound is wide, so a better policy may exist. Either so many links leave "
                "only a coarse grid of ages, or pairs are too rare for float64 to prove more."
            )
        comparison = Comparison.beside(baselines, {}, job.settings.baselines)
        report.warnings += comparison.shortfalls("optimum")
        report.finish(comparison, Lead.of_saved_policy(job, comparison, "optimum"))
