"""Shows what a policy does."""

from __future__ import annotations

import functools
from pathlib import Path

from qrjax.commands.job import Job
from qrjax.commands.next_step import command_line, on_saved
from qrjax.commands.outcome import Lead, Outcome, given_policy, require_fitting_policy
from qrjax.commands.settings import ExplainSettings
from qrjax.errors import InputError
from qrjax.progress import say
from qrjax.runs.earlier import known_rates
from qrjax.runs.files import write_columns, write_csv
from qrjax.runs.folder import SHEET_FILE
from qrjax.study.comparing.families import SHEET
from qrjax.study.explaining.habits import Habits
from qrjax.study.library import habits_of, scored
from qrjax.study.scoring.solution import Scored
from qrjax.tables import Row, percent


def _with_node_sheet(outcome: Outcome, habits: Habits) -> tuple[Row | None, list[object]]:
    """Writes nodes.csv. Returns the sheet's part of result.json, and the items to print."""
    try:
        sheet = habits.node_sheet
    except InputError as error:  # this chain cannot be modelled with delayed messages
        outcome.warnings.append(f"There is no nodes.csv. {error}")
        return None, []
    shown: list[object] = []
    if habits.comparison.node_sheet is None:  # otherwise the comparison already shows the sheet
        outcome.job.files.save(SHEET_FILE, write_csv, sheet.rows())
        shown.append(sheet)
    if kept := habits.sheet_share_of_gain:
        base = "one timer with no distillation" if sheet.hardware.distillation else "one timer"
        shown.append(f"The sheet keeps {percent(*kept)} of the policy's gain over {base}.")
    return sheet.as_dict() | {"share_of_gain": kept[0] if kept else None}, shown


def _with_whole_policy(job: Job[ExplainSettings], habits: Habits, short_rule: str) -> list[str]:
    """Writes policy.csv, or says why there is none."""
    say("the whole policy")
    if (columns := habits.whole_policy()) is not None:
        job.files.save("policy.csv", write_columns, columns)
        return []
    return [
        f"{habits.why_unlisted}, so there is no policy.csv. "
        f"{short_rule} has the short rule, and qrjax.load_policy the whole policy."
    ]


def run(job: Job[ExplainSettings]) -> None:
    with Outcome(job, check=functools.partial(require_fitting_policy, job)) as outcome:
        scorer, known = outcome.scorer, dict[str, Scored]()
        if job.saved is not None and job.settings.run and job.settings.update is None:
            folder = Path(job.settings.run).expanduser()
            known = known_rates(folder, job.config, scorer, job.saved.policy)
        earlier = known.pop("saved", None)
        saved = scored(scorer, given_policy(job), earlier.rate if earlier else None)
        habits = habits_of(scorer, "saved", saved, job.settings.baselines, known)
        job.files.save("census.csv", write_csv, habits.census())
        short_rule = SHEET_FILE if habits.rule == SHEET else "rule.csv"
        if short_rule != SHEET_FILE and (rows := habits.rows()):  # one segment stores no link
            job.files.save(short_rule, write_csv, rows)
        fields, of_the_sheet = _with_node_sheet(outcome, habits)
        shown: list[object] = [habits]
        if job.settings.whole_policy:
            shown += _with_whole_policy(job, habits, short_rule)
        more = {"run": job.settings.run, **habits.as_dict(), "node_sheet": fields}
        sheet = on_saved(job, job.folder / SHEET_FILE)
        evaluate = command_line("evaluate", sheet, "to score the nodes' sheet after you edit it")
        lead = Lead(
            "saved", habits.comparison.answer("saved"), evaluate if fields else "", of_the_sheet
        )
        outcome.finish(habits.comparison, lead, more, habits.drawings(), shown)
