"""Samples the baselines, with the rate at every cut-off."""

from __future__ import annotations

import functools

from qrjax.commands.job import Job
from qrjax.commands.report import Report
from qrjax.commands.settings import Settings
from qrjax.physics.labels import step_ms, title_of
from qrjax.pictures import rates
from qrjax.runs.files import write_csv
from qrjax.study.baselines import Baselines
from qrjax.study.comparison import Comparison


def run(job: Job[Settings]) -> None:
    with Report(job, "sampled") as report:
        report.scorer.require_pairs()
        baselines, scale = Baselines(report.scorer), step_ms(job.hardware)
        comparison = Comparison.beside(baselines, {}, job.settings.baselines)
        curve = baselines.curve()
        rows = [
            {"cutoff": cutoff, **({"cutoff_ms": cutoff * scale} if scale else {}), **rate.as_dict()}
            for cutoff, rate in curve.items()
        ]
        write_csv(job.folder / "cutoffs.csv", rows)
        draw = functools.partial(
            rates.cutoff_curve,
            rates={cutoff: (rate.key_rate, rate.error) for cutoff, rate in curve.items()},
            levels=comparison.levels(),
            labels=(title_of(job.hardware), comparison.unit),
            step_ms=scale,
        )
        report.finish(comparison, {"cutoffs": rows}, {"cutoffs": draw})
