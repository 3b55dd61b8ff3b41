"""What a job shows and saves at its end: the table, result.json and the wandb summary."""

from __future__ import annotations

import decimal
import math
import sys
import time
from importlib import metadata
from pathlib import Path
from typing import Any

import jax
import numpy as np
from tqdm import tqdm

from qrjax.commands.job import Job
from qrjax.physics.objectives import OBJECTIVES
from qrjax.physics.rate import Rate
from qrjax.runs.files import write_json
from qrjax.runs.folder import RESULT_FILE
from qrjax.runs.style import POLICY_LINES
from qrjax.runs.tracking import Tracker
from qrjax.study.scoring import Scored, Scorer


def progress_bar(**options: Any) -> Any:
    """In a log file it writes a line every few seconds, not ten a second."""
    return tqdm(
        file=sys.stderr, mininterval=0.1 if sys.stderr.isatty() else 5, miniters=0, **options
    )


def print_table(rows: list[list[str]]) -> None:
    widths = [max(len(row[column]) for row in rows) for column in range(len(rows[0]))]
    for row in rows:
        print(
            "  "
            + "   ".join(
                cell.ljust(width) for cell, width in zip(row, widths, strict=True)
            ).rstrip()
        )


def rounded_up(value: float, digits: int) -> float:
    """To so many significant digits, never below the value, so that a bound stays one."""
    return float(decimal.Context(digits, decimal.ROUND_CEILING).create_decimal(repr(value)))


def with_error(value: float, error: float) -> str:
    """As many digits as the error allows, at most six. The error shown covers that rounding."""
    if not error:
        return f"{value:.6g}"
    allowed = math.floor(math.log10(abs(value) or error)) - math.floor(math.log10(error)) + 2
    digits = min(max(allowed, 2), 6)
    shown = float(f"{value:.{digits}g}")
    text = f"{shown:g}" if abs(shown) >= 10 ** (digits - 1) else f"{shown:#.{digits}g}"
    return f"{text} ± {rounded_up(error + abs(shown - value), 2 if allowed <= 6 else 1):g}"


def _gain(rate: Rate, over: Rate) -> str:
    if rate is over or rate.key_rate is None or not over.key_rate:
        return ""
    ratio = rate.key_rate / over.key_rate
    error = math.hypot(rate.error or 0, ratio * (over.error or 0)) / over.key_rate
    return f"{ratio - 1:+.2%}" + (f" ± {error:.2%}" if error > 5e-5 else "")


def _version(package: str) -> str | None:
    try:
        return metadata.version(package)
    except metadata.PackageNotFoundError:
        return None


class Report:
    """The scorer, status line and wandb run of a job, from its start to its result."""

    def __init__(self, job: Job, method: str = "auto") -> None:
        self.job, config = job, job.config
        self.unit = "bits/s" if job.hardware.p is None else "bits/step"
        self.pictures: list[Path] = []
        self.warnings: list[str] = []
        self._status: Any = None
        self.scorer = Scorer(
            job.hardware,
            OBJECTIVES[config["objective"]],
            method,
            config["seed"],
            config["sampler"]["steps"],
            config["sampler"]["chains"],
            config["solver"]["memory_gb"],
            self.status,
        )
        options = config["wandb"] if job.writes else {"mode": "disabled"}
        self.tracker = Tracker(job.folder, job.run_id, job.command, config, options)

    def __enter__(self) -> Report:
        return self

    def __exit__(self, *_: Any) -> None:
        self.clear_status()
        self.tracker.close()

    def status(self, text: str) -> None:
        if self._status is None:
            self._status = progress_bar(
                bar_format="[{elapsed}] {desc}", desc=text, leave=False, delay=1
            )
        self._status.set_description_str(text, refresh=False)
        self._status.update(0)

    def clear_status(self) -> None:
        if self._status is not None:
            self._status.close()
            self._status = None

    @property
    def title(self) -> str:
        hardware = self.job.hardware
        per_segment = hardware.segment_km if hardware.p is None else hardware.p
        span = "–".join(
            f"{value:g}" for value in np.unique([np.min(per_segment), np.max(per_segment)])
        )
        memory = (
            f"{hardware.coherence_ms:g} ms"
            if hardware.coherence_ms
            else f"{hardware.coherence_steps:g} steps"
        )
        fibre = f"of {span} km" if hardware.p is None else f"with p = {span}"
        return f"{hardware.segments} segment{'s' * (hardware.segments > 1)} {fibre}, τc = {memory}"

    def show(self, policies: dict[str, Scored]) -> None:
        """Prints the table of policies, with the notes on their rates."""
        self.clear_status()
        scale = float(self.scorer.physics.steps_per_second)
        baseline = policies.get("best_cutoff")
        rows = [["policy", f"key rate ({self.unit})", "error is", "gain over best cut-off"]]
        per_step = ["bits/step"]
        for name, (_, rate, details) in policies.items():
            label = POLICY_LINES[name]["label"] + (
                f" ({details['cutoff']})" if "cutoff" in details else ""
            )
            if rate.key_rate is None:
                rows.append([label, "no rate", "", ""])
            else:
                kind = "3σ" if rate.method == "sampled" else "a bound"
                gain = _gain(rate, baseline.rate) if baseline else ""
                rows.append([label, with_error(rate.key_rate, rate.error or 0), kind, gain])
            per_step.append("" if rate.key_rate is None else f"{rate.key_rate / scale:.4g}")
        if self.job.hardware.p is None and self.job.hardware.coherence_steps is not None:
            rows = [[*row, cell] for row, cell in zip(rows, per_step, strict=True)]
        print(f"\n{self.title}, {self.job.config['objective']}\n")
        print_table(rows)
        print()
        for name, (_, rate, details) in policies.items():
            if rate.note:
                mend = ". Raise sampler.steps, or use qrjax.solve" if rate.key_rate is None else ""
                print(f"{POLICY_LINES[name]['label'].capitalize()}: {rate.note}{mend}.")
            if "percent_of_optimum" in details:
                print(
                    f"The {name} policy reaches {details['percent_of_optimum']:.2f}% of the "
                    "optimum."
                )

    def finish(self, policies: dict[str, Scored], **more: Any) -> None:
        """Writes result.json last of all, since it marks the run as finished."""
        job = self.job
        entries = {name: scored.as_dict() for name, scored in policies.items()}
        self.clear_status()
        for warning in self.warnings:
            print(f"Warning: {warning}")
        result = {
            "command": job.command,
            "env": job.hardware.as_dict(),
            "objective": job.config["objective"],
            "seed": job.config["seed"],
            "rate_unit": self.unit,
            "policies": entries,
            **more,
            "warnings": self.warnings,
            "devices": [jax.default_backend(), jax.local_device_count()],
            "versions": {package: _version(package) for package in ("qrjax", "jax", "flax")},
            "seconds": round(time.monotonic() - job.started, 2),
        }
        self.tracker.log_result(entries, self.pictures)
        write_json(job.folder / RESULT_FILE, result)
        files = sorted(
            path.name for path in job.folder.iterdir() if path.is_file() and path.name[0] != "."
        )
        print(f"Saved in {job.folder}: {', '.join(files)}", flush=True)


def levels(policies: dict[str, Scored]) -> dict[str, float | None]:
    """The rates to draw as lines."""
    return {name: scored.rate.key_rate for name, scored in policies.items()}
