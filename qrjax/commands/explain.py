"""Shows what a saved policy does."""

from __future__ import annotations

from typing import Any

import numpy as np

from qrjax.commands.evaluate import score_saved
from qrjax.commands.job import Job
from qrjax.commands.report import Report, print_table
from qrjax.runs import policy_plots
from qrjax.runs.files import write_csv
from qrjax.sampling.trace import record_steps
from qrjax.study.census import census_rows, common_pairs, take_census
from qrjax.study.habits import Habits
from qrjax.study.scoring import Scored

_CENSUS_LINK_STEPS = 2**21
_MAPS = 6
_MAP_AGES = 400
_TIMELINE_STEPS = 80
_LONGEST_BY_LINK = 6


def _share_of_gain(policies: dict[str, Scored], rule: str) -> float | None:
    """None where the saved policy gains nothing over the best cut-off beyond the errors."""
    saved, short, base = (policies[name].rate for name in ("saved", rule, "best_cutoff"))
    if saved.key_rate is None or short.key_rate is None or base.key_rate is None:
        return None
    gain = saved.key_rate - base.key_rate
    clear = gain > (saved.error or 0) + (base.error or 0) + 1e-6 * base.key_rate
    return (short.key_rate - base.key_rate) / gain if clear else None


def _print_observations(found: dict[str, dict[str, Any]]) -> None:
    def verdict(name: str) -> str:
        return {True: "yes", False: "no", None: "chain too short"}[found[name]["holds"]]

    def compared(name: str, where: str) -> str:
        entry = found[name]
        return (
            f"dropped at age {entry['together']:.1f} {where}, {entry['alone']:.1f} alone"
            if "alone" in entry
            else ""
        )

    by_length = ", ".join(
        f"{age:.1f}" for age in found["long_links_kept_longer"]["drop_age_by_length"]
    )
    asymmetry = found["mirror_asymmetry"]["share_of_decisions"]
    print()
    print_table(
        [
            ["the paper's observation", "holds", "evidence"],
            [
                "long links are kept longer",
                verdict("long_links_kept_longer"),
                f"drop age by length: {by_length}",
            ],
            [
                "a neighbour extends a life",
                verdict("neighbour_extends_life"),
                compared("neighbour_extends_life", "beside one"),
            ],
            [
                "an inner link goes early",
                verdict("inner_link_goes_early"),
                compared("inner_link_goes_early", "inside one"),
            ],
            [
                "it is not mirror-symmetric",
                "yes" if asymmetry > 1e-3 else "no",
                f"{asymmetry:.2%} of decisions differ in the mirror",
            ],
        ]
    )


def run(job: Job) -> None:
    with Report(job) as report:
        segments, folder, title = job.hardware.segments, job.folder, report.title
        saved = score_saved(report)
        rule = "cutoff_by_link" if segments <= _LONGEST_BY_LINK else "cutoff_by_length"
        policies = report.scorer.beside_baselines(
            "saved", saved, dict.fromkeys([*job.config["baselines"], rule])
        )

        report.status("the census")
        steps = job.config["sampler"]["steps"] or _CENSUS_LINK_STEPS // segments
        record = record_steps(
            report.scorer.physics, saved.policy, job.config["seed"], min(steps, 2**25 // segments)
        )
        write_csv(folder / "census.csv", census_rows(record))
        census = take_census(record.held, record.kept)
        oldest = saved.policy.horizon or int(census.links.age.max()) + 1
        habits = Habits(saved.policy, segments, oldest)
        report.pictures.append(
            policy_plots.timeline(folder / "timeline.png", record, _TIMELINE_STEPS, title)
        )
        if habits.alone:
            report.pictures.append(
                policy_plots.drop_ages(
                    folder / "drop_ages.png", habits.alone, segments, oldest, title
                )
            )
        span = np.arange(
            min(
                _MAP_AGES,
                oldest + 1,
                max(4, int(1.3 * (census.links.age * census.action).max()) + 1),
            )
        )
        maps = {
            (first, second): habits.keep_chances(
                {
                    first: span[:, None] + first[1] - first[0],
                    second: span[None] + second[1] - second[0],
                }
            )
            for first, second in common_pairs(census, _MAPS)
        }
        if maps:
            report.pictures.append(policy_plots.two_links(folder / "two_links.png", maps, title))

        report.show(policies)
        observations = habits.observations(census)
        share = _share_of_gain(policies, rule)
        _print_observations(observations)
        cutoffs = policies[rule].details["cutoffs"]
        named = cutoffs.items() if isinstance(cutoffs, dict) else enumerate(cutoffs, 1)
        listing = ", ".join(f"{name}: {age}" for name, age in named)
        print(
            f"\nA short rule is one cut-off for each {rule.removeprefix('cutoff_by_')}. {listing}"
        )
        if share is None:
            print(
                "The saved policy gains nothing over the best single cut-off, "
                "so there is no gain to keep."
            )
        else:
            print(f"It keeps {share:.0%} of the saved policy's gain over the best single cut-off.")
        report.finish(
            policies,
            run=job.config["run"],
            observations=observations,
            drop_ages={f"{left}-{right}": age for (left, right), age in habits.alone.items()},
            short_rule={"policy": rule, "cutoffs": cutoffs, "share_of_gain": share},
        )
