"""Shows what a policy does."""

from __future__ import annotations

from qrjax.commands.job import Job
from qrjax.commands.report import Report, given_policy
from qrjax.commands.settings import PolicySettings
from qrjax.runs.files import write_columns, write_csv
from qrjax.study.library import habits_of, scored


def run(job: Job[PolicySettings]) -> None:
    with Report(job) as report:
        saved = scored(report.scorer, given_policy(job))
        habits = habits_of(report.scorer, "saved", saved, job.settings.baselines)
        write_csv(job.folder / "census.csv", habits.census())
        write_csv(job.folder / "rule.csv", habits.rows())
        write_csv(job.folder / "nodes.csv", (sheet := habits.node_sheet).rows())
        report.status("the whole policy")
        shown: list[object] = [habits, sheet]
        if (share := habits.sheet_share_of_gain) is not None:
            shown.append(f"The sheet keeps {share:.0%} of the policy's gain over one timer.")
        if (columns := habits.whole_policy()) is not None:
            write_columns(job.folder / "policy.csv", columns)
        else:
            shown.append(
                f"{habits.why_unlisted}, so there is no policy.csv. "
                "rule.csv has the short rule, and qrjax.load_policy the whole policy."
            )
        more = {"run": job.settings.run, **habits.as_dict()}
        more["node_sheet"] = sheet.as_dict() | {"share_of_gain": share}
        report.finish(habits.comparison, more, habits.drawings(), shown)
