"""Scores a saved policy or a cut-off, on its own chain or on another."""

from __future__ import annotations

import functools

from qrjax.commands.job import Job
from qrjax.commands.next_step import as_typed, command_line
from qrjax.commands.outcome import Lead, Outcome, given_policy, require_fitting_policy
from qrjax.commands.settings import PolicySettings
from qrjax.study.comparing.baselines import Baselines
from qrjax.study.library import compared


def run(job: Job[PolicySettings]) -> None:
    with Outcome(job, check=functools.partial(require_fitting_policy, job)) as outcome:
        given = {"saved": given_policy(job)}
        comparison = compared(Baselines(outcome.scorer), given, job.settings.baselines)
        outcome.warnings += comparison.shortfalls("saved")
        explain = command_line("explain", as_typed(job, "explain"), "to see what it does")
        outcome.finish(
            comparison,
            Lead("saved", comparison.answer("saved"), explain),
            {"run": job.settings.run},
        )
