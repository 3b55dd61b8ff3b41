"""Samples the baselines, with the rate at every cut-off."""

from __future__ import annotations

from qrjax.commands.job import Job
from qrjax.commands.report import Report, levels
from qrjax.runs import plots
from qrjax.runs.files import write_csv
from qrjax.study.scoring import cutoff_curve


def run(job: Job) -> None:
    with Report(job, "sampled") as report:
        policies = report.scorer.baselines(job.config["baselines"])
        curve = [
            {"cutoff": cutoff, **rate.as_dict()}
            for cutoff, rate in cutoff_curve(report.scorer).items()
        ]
        write_csv(job.folder / "cutoffs.csv", curve)
        picture = job.folder / "cutoffs.png"
        report.pictures.append(
            plots.cutoff_curve(picture, curve, levels(policies), report.title, report.unit)
        )
        report.show(policies)
        report.finish(policies, cutoffs=curve)
