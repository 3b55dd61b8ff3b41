"""Which part of the hardware to improve, and how good it must be."""

from __future__ import annotations

from qrjax.commands.job import Job
from qrjax.commands.report import Report, given_policy, require_fitting_policy
from qrjax.commands.settings import DesignSettings
from qrjax.limits import RULES
from qrjax.study.comparing.baselines import Baselines
from qrjax.study.comparing.comparison import Comparison
from qrjax.study.designing.requirement_search import policies_for
from qrjax.study.designing.sensitivity import Sensitivities
from qrjax.study.designing.targets import each_alone, require_variable, required
from qrjax.study.library import subject
from qrjax.study.scoring.scorer import Scorer

_HELPS = 1e-4  # the least gain from halving a flaw, for its key to be tried


def run(job: Job[DesignSettings]) -> None:
    def check(scorer: Scorer) -> None:
        require_fitting_policy(job, scorer)
        require_variable(scorer.hardware, job.settings.design.vary or ())

    with Report(job, check=check) as report:
        scorer, policy, design = report.scorer, given_policy(job), job.settings.design
        needs = required(scorer, design.vary, design.target_rate or 0) if design.vary else None
        if needs is not None and policy is None:
            scorer = policies_for(scorer)[0]
        scorer, name, scored = subject(scorer, policy)
        sensitivities, policies = Sensitivities.with_halvings(scorer, name, scored), {name: scored}
        more, shown = sensitivities.as_dict(), list[object]([sensitivities])
        if name in RULES:
            policies = {"best_cutoff": Baselines(scorer)["best_cutoff"], **policies}
            shown.insert(
                0, "This chain is beyond the solver. Give run=DIR to study a learned policy."
            )
        if scorer.hardware.herald == "single_click" and not scorer.hardware.bright_state_follows:
            shown.append(
                "α is held as you gave it. With env.bright_state=best it follows each change."
            )
        if needs is not None:
            more, shown = more | needs.as_dict(), [*shown, needs]
            if not (best := needs.best).reached:
                report.warnings.append(
                    f"design.target_rate={needs.target:g} cannot be reached through "
                    f"{', '.join(needs.names)}: the most is "
                    f"{best.rate_text} "
                    f"{needs.unit}. Lower the target, or vary more."
                )
        elif design.target_rate:
            helpful = [
                halving.key
                for halving in sensitivities.halvings
                if halving.gain is None or halving.gain > _HELPS
            ]
            alone = each_alone(report.scorer, helpful, design.target_rate)
            more, shown = more | alone.as_dict(), [*shown, alone]
        comparison = Comparison(scorer.hardware, scorer.objective, policies)
        report.finish(
            comparison,
            more,
            {"sensitivity": sensitivities.plot} if sensitivities.halvings else {},
            shown,
        )
