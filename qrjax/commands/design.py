"""Which part of the hardware to improve, and how good it must be."""

from __future__ import annotations

from qrjax.commands.job import Job
from qrjax.commands.report import Report, given_policy
from qrjax.commands.settings import DesignSettings
from qrjax.study.comparing.comparison import Comparison
from qrjax.study.designing.requirement_search import Search
from qrjax.study.designing.sensitivity import Sensitivities
from qrjax.study.library import subject


def run(job: Job[DesignSettings]) -> None:
    with Report(job) as report:
        target, scorer, policy, search = job.settings.design, report.scorer, given_policy(job), None
        if target.vary and target.target_rate:
            search = Search(scorer, target.vary, target.target_rate)
            scorer = search.scorer if policy is None else scorer
        scorer, name, scored = subject(scorer, policy)
        found = Sensitivities.of(scorer, name, scored)
        more, shown = found.as_dict(), list[object]([found])
        if name == "best_cutoff":
            shown.insert(
                0,
                "This chain is too large to solve. Give run=DIR to study a learned policy instead.",
            )
        if search is not None:
            needs = search.run()
            more, shown = more | needs.as_dict(), [*shown, needs]
            if not (best := needs.best).reached:
                report.warnings.append(
                    f"design.target_rate={needs.target:g} cannot be reached through "
                    f"{', '.join(needs.names)}: "
                    f"the most is {best.key_rate:.6g} {needs.unit}. Lower the target, or vary more."
                )
        comparison = Comparison(job.hardware, scorer.objective, {name: scored})
        report.finish(comparison, more, {"sensitivity": found.plot} if found.found else {}, shown)
