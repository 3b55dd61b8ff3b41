"""Samples the simple rules and saves the best, with the rate at every single cut-off."""

from __future__ import annotations

import functools

from qrjax.commands.job import Job
from qrjax.commands.outcome import Lead, Outcome
from qrjax.commands.settings import Settings
from qrjax.physics.labels import title_of
from qrjax.pictures import rates
from qrjax.policies.baselines import Cutoff
from qrjax.runs.files import write_csv
from qrjax.study.comparing.baselines import Baselines
from qrjax.study.comparing.drop_times import real_times
from qrjax.study.library import compared


def run(job: Job[Settings]) -> None:
    with Outcome(job, "sampled") as outcome:
        baselines, timing = Baselines(outcome.scorer), outcome.scorer.timing
        comparison = compared(baselines, {}, job.settings.baselines)
        rule = comparison.best_rule or "best_cutoff"
        outcome.save_policy(rule, comparison[rule].policy)
        lead = Lead.of_saved_policy(job, comparison, rule)
        if "best_cutoff" not in comparison:
            outcome.finish(comparison, lead)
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
        outcome.finish(comparison, lead, {"cutoffs": rows}, {"cutoffs": draw})
