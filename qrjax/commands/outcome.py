"""What a job saves and shows at its end: result.json, pictures, tables and the wandb summary."""

from __future__ import annotations

import contextlib
import time
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import jax

from qrjax.arrays import Weights
from qrjax.commands import next_step
from qrjax.commands.job import Job
from qrjax.commands.settings import PolicySettings, Settings
from qrjax.commands.wording import for_shell
from qrjax.errors import InputError
from qrjax.keys import keys_of
from qrjax.physics.goal import Goal
from qrjax.physics.objectives import Objective
from qrjax.physics.segments import segments_of
from qrjax.pictures.style import Drawings
from qrjax.policies.base import Policy
from qrjax.policies.baselines import Cutoff
from qrjax.policies.custom import policy_for
from qrjax.progress import heard_by, say
from qrjax.proposal.versions import versions
from qrjax.runs.earlier import digests_of
from qrjax.runs.files import drawn, figure_files, write_bytes, write_csv, write_json
from qrjax.runs.folder import CONFIG_FILE, POLICY_FILE, RESULT_FILE, SHEET_FILE
from qrjax.runs.policy_file import SavedPolicy, load_policy, write_policy
from qrjax.runs.tracking import Tracker
from qrjax.study.comparing.comparison import Comparison
from qrjax.study.comparing.families import require_rules
from qrjax.study.scoring.open_keys import guessed, settled
from qrjax.study.scoring.scorer import Approach, Scorer
from qrjax.study.scoring.status_line import StatusLine
from qrjax.tables import as_text


def given_policy(job: Job[PolicySettings]) -> object:
    """The policy of `run=`, `cutoff=` or a time, or None."""
    if job.saved is not None:
        return job.saved.policy
    if job.settings.run:
        return load_policy(job.settings.run)
    if isinstance(job.settings.cutoff, str):  # "inf", or else a slip
        return Cutoff(job.settings.cutoff)
    times = {name: getattr(job.settings, name) for name in ("cutoff_ms", "drop_after_ms")}
    return {
        name: time_ms for name, time_ms in times.items() if time_ms is not None
    } or job.settings.cutoff


def require_fitting_policy(job: Job[PolicySettings], scorer: Scorer) -> None:
    if (given := given_policy(job)) is not None:
        policy_for(given, scorer.physics)


class Lead(NamedTuple):
    """What the output begins with."""

    quoted: str  # the policy whose rate comes first
    answer: str
    next_step: str = ""
    tables: Sequence[object] = ()  # that belong to the answer, and so come before the comparison

    @classmethod
    def of_saved_policy(cls, job: Job[Settings], comparison: Comparison, name: str) -> Lead:
        has_key = bool(comparison[name].rate.key_rate)
        return cls(name, comparison.answer(name), next_step.after_saving_a_policy(job, has_key))


class Outcome:
    """The scorer, status line and wandb run of a job, from its start to its result."""

    def __init__(
        self,
        job: Job[Settings],
        method: Approach = "auto",
        has_one_chain: bool = True,
        check: Callable[[Scorer], object] = lambda _: None,
    ) -> None:
        """`check` may refuse the job, before wandb starts or bright states are tuned."""
        self.job, settings = job, job.settings
        self.warnings = list(job.remarks)
        self.status = StatusLine()
        self._saved: str | None = None
        scorer = Scorer(
            job.hardware,
            Objective(**{name: getattr(settings, name) for name in keys_of(Goal)}),
            method,
            settings.seed,
            settings.sampler.steps,
            settings.sampler.chains,
            settings.solver.memory_gb,
            precision=settings.precision,
            rival_clock_hz=settings.rival_clock_hz,
        )
        self.scorer = guessed(scorer) if has_one_chain else scorer
        if has_one_chain:
            require_rules(self.scorer.hardware, settings.baselines)
        check(self.scorer)
        self.tracker = Tracker(settings.wandb, job.folder, job.claim, job.command, job.config)
        job.interrupts.last_acts.append(self.tracker.interrupt)
        self._showing = contextlib.ExitStack()
        with contextlib.ExitStack() as on_failure:
            on_failure.push(self.__exit__)
            self._showing.enter_context(heard_by(self.status))
            self._showing.callback(self.status.clear)
            self.scorer = settled(scorer) if has_one_chain else scorer
            on_failure.pop_all()

    def __enter__(self) -> Outcome:
        return self

    def __exit__(self, _: object, error: BaseException | None, __: object) -> None:
        self._showing.close()
        self.tracker.close(exit_code=int(error is not None))

    def save_policy(self, name: str, policy: Policy, critic: Weights | None = None) -> None:
        """`name` is the policy's in result.json."""
        saved, self._saved = (
            SavedPolicy(policy, self.scorer.hardware, self.job.settings, critic),
            name,
        )
        self.job.files.save(POLICY_FILE, write_policy, saved)

    def _drawn(self, drawings: Drawings) -> list[Path]:
        pictures = []
        for name, draw in drawings.items():
            say(f"{name}.png")
            try:
                files = figure_files(drawn(draw), self.job.settings.pictures)
            except Exception as error:  # a broken font or backend must not cost the result
                self.warnings.append(f"{name}.png was not drawn ({type(error).__name__}: {error}).")
                continue
            for suffix, content in files.items():
                self.job.files.save(name + suffix, write_bytes, content)
            pictures.append(self.job.folder / f"{name}.png")
        return pictures

    def finish(
        self,
        comparison: Comparison,
        lead: Lead,
        more: Mapping[str, object] | None = None,
        drawings: Drawings | None = None,
        shown: Sequence[object] = (),
    ) -> None:
        """result.json marks the run as finished, so it comes after the other files."""
        job, settings = self.job, self.job.settings
        entries = {name: scored.as_dict() for name, scored in comparison.policies.items()}
        if drawings is None and settings.pictures:  # only then, since matplotlib is slow to load
            has_bars = any(comparison.levels().values())
            drawings = {"rates": comparison.plot} if has_bars else {}
            drawings |= {"errors": comparison.error_budget.plot}
        if (sheet := comparison.node_sheet) is not None and job.command != "evaluate":
            job.files.save(SHEET_FILE, write_csv, sheet.rows())
        pictures = self._drawn(drawings or {})
        say("the error budget")
        saved = {"saved": self._saved, "digests": digests_of(job.files.files.get(POLICY_FILE))}
        result = {
            "command": job.command,
            "answer": lead.quoted,
            "assumptions": comparison.assumptions,
            "env": self.scorer.hardware.as_dict(),
            **{name: getattr(settings, name) for name in (*keys_of(Goal), "seed")},
            "error_correction": settings.leak,
            "finite_error_correction": settings.finite_leak,
            "rate_unit": comparison.unit,
            "step_ms": self.scorer.timing.step_ms,
            "links": [segment._asdict() for segment in segments_of(self.scorer.hardware)],
            "policies": entries,
            **({"band": comparison.band.as_dict()} if comparison.band else {}),
            **comparison.repeaterless(),
            "error_budget": {"policy": comparison.best, **comparison.error_budget.as_dict()},
            **{
                name: seconds
                for name, seconds in entries[comparison.best].items()
                if name == "first_key_s"
            },
            **(more or {}),
            **(saved if self._saved else {}),
            "warnings": list(map(for_shell, self.warnings)),
            "devices": [jax.default_backend(), jax.local_device_count()],
            "arguments": list(job.arguments),
            "versions": versions(),
            "seconds": round(time.monotonic() - job.started, 2),
        }
        with job.interrupts.postponed():
            job.files.finish(write_json, result)
        unsaved = job.files.unsaved
        self.tracker.log_result(result, [] if unsaved else pictures)
        self.status.clear()
        opening = [
            lead.answer,
            comparison.assumed,
            *(f"Warning: {for_shell(warning)}" for warning in self.warnings),
        ]
        if lead.next_step and job.typed and not unsaved:
            opening.append(lead.next_step)
        names = sorted(
            name for name in (CONFIG_FILE, RESULT_FILE, *job.files.files) if "/" not in name
        )
        closing = (
            [] if unsaved else [*job.files.notes, f"Saved in {job.folder}: {', '.join(names)}"]
        )
        evidence = for_shell(as_text(comparison.evidence()))
        parts = map(str, ["\n".join(opening), *lead.tables, evidence, *shown, *closing])
        print(*filter(None, parts), sep="\n\n", flush=True)
        if unsaved:
            raise InputError(
                f"The answer above is not saved, since {job.folder / min(unsaved)} cannot be "
                f"written ({unsaved[min(unsaved)]}): make room, or choose another hydra.run.dir."
            )
