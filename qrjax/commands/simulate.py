"""Samples the simple rules, and saves the best. A single cut-off comes with its whole curve."""

from __future__ import annotations

import functools

from qrjax.commands.job import Job
from qrjax.commands.report import Lead, Report
from qrjax.commands.settings import Settings
from qrjax.physics.labels import title_of
from qrjax.pictures import rates
from qrjax.policies.baselines import Cutoff
from qrjax.runs.files import write_csv
from qrjax.study.comparing.baselines import Baselines
from qrjax.study.comparing.comparison import Comparison
from qrjax.study.comparing.drop_times import real_times


def run(job: Job[Settings]) -> None:
    with Report(job, "sampled") as report:
        report.scorer.require_pairs()
        baselines, timing = Baselines(report.scorer), report.scorer.timing
        comparison = Comparison.beside(baselines, {}, job.settings.baselines)
        rule = comparison.best_rule or "best_cutoff"
        report.save_policy(rule, comparison[rule].policy)
        lead = Lead.of_saved_policy(job, comparison, rule)
        if "best_cutoff" not in comparison:
            report.finish(comparison, lead)
            return
        curve = baselines.search.curve()
        rows = [
            {"cutoff": cutoff, **real_times(Cutoff(cutoff), {"cutoff": cutoff}, timing)}
            | rate.as_dict()
            for cutoff, rate in curve.items()
        ]
        job.files.save("cutoffs.csv", write_csv, rows)
        draw = functools.partial(
            rates.cutoff_curve,
            rates=curve,
            levels=comparison.levels_with_errors(),
            title=title_of(job.hardware),
            timing=timing,
        )
        report.finish(comparison, lead, {"cutoffs": rows}, {"cutoffs": draw})
