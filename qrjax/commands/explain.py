"""Shows what a policy does."""

from __future__ import annotations

from qrjax.commands.job import Job
from qrjax.commands.report import Report, given_policy
from qrjax.commands.settings import PolicySettings
from qrjax.runs.files import write_columns, write_csv
from qrjax.study.baselines import Baselines
from qrjax.study.habits import Habits
from qrjax.study.library import scored
from qrjax.study.listing import MOST_STATES


def run(job: Job[PolicySettings]) -> None:
    with Report(job) as report:
        saved = scored(report.scorer, given_policy(job))
        habits = Habits(Baselines(report.scorer), "saved", saved, job.settings.baselines)
        write_csv(job.folder / "census.csv", habits.census())
        write_csv(job.folder / "rule.csv", habits.rows())
        shown: list[object] = [habits]
        if (columns := habits.whole_policy()) is not None:
            write_columns(job.folder / "policy.csv", columns)
        else:
            shown.append(
                f"The policy has over {MOST_STATES:,} states, so there is no policy.csv. "
                "rule.csv has the short rule, and qrjax.load_policy answers for any state."
            )
        drawings = {"timeline": habits.plot_timeline}
        drawings |= {"drop_ages": habits.plot} if habits.drop_ages else {}
        drawings |= {"two_links": habits.plot_pairs} if habits.maps else {}
        report.finish(
            habits.comparison, {"run": job.settings.run, **habits.as_dict()}, drawings, shown
        )
