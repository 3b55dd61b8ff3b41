"""Each estimator's expected gradient against the exact policy gradient, on two segments.

The policy has one logit for each age. A learner scales its steps anyway, so the measure is the
angle between the two gradients. Estimators that use a critic get the exact one.
"""

from __future__ import annotations

import dataclasses
import functools
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from experiments.returns import advantage_look
from experiments.rows import Row, Rows, save_figure, write_table
from qrjax import Hardware, Links, Policy, bb84, key_rate
from qrjax.chain.bits import rng_key_of
from qrjax.chain.luck import Noise, draw_noise
from qrjax.chain.process import advance
from qrjax.chain.state import State
from qrjax.exact.asking import choices_of
from qrjax.exact.kernel import Kernel
from qrjax.exact.markov import Markov
from qrjax.exact.method import whole_grid
from qrjax.exact.shapes import Structure
from qrjax.exact.space import build_space
from qrjax.physics.conversion import physics_of
from qrjax.physics.objectives import BB84, tangent
from qrjax.physics.pairs import Pairs, pair_means, pair_table
from qrjax.pictures import style
from qrjax.policies.custom import policy_for
from qrjax.ppo import returns
from qrjax.ppo.config import PAPER_ADVANTAGES
from qrjax.ppo.ppo import gae

CHAIN = Hardware(segments=2, p=0.3, coherence_steps=5)
PHYSICS = physics_of(CHAIN)
AGES, BATCHES = 6, 32


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class ByAge(Policy):
    logits: Any

    def keep(self, links: Links) -> Any:
        return jax.nn.sigmoid(self.logits[jnp.clip(links.age - 1, 0, AGES - 1)]) * (
            links.age <= AGES
        )

    @property
    def horizon(self) -> int:
        return AGES + 1


POLICY = ByAge(jnp.full(AGES, 2.0))


def exact_critic() -> tuple[Any, Any]:
    """The tangent reward by age less the gain, and the value of a lone link by its age."""
    grid = whole_grid(PHYSICS, POLICY.horizon)
    space = build_space(Structure.of(PHYSICS), grid.cells)
    kernel = Kernel(space, PHYSICS, grid)
    markov = Markov.of(kernel, choices_of(space, PHYSICS, grid, policy_for(POLICY, PHYSICS)))
    table = kernel.delivered_table(BB84)
    gain, weights = tangent(BB84, markov.deliveries() @ table)
    values = markov.relative_values(markov.pairs @ table @ weights, 1e-10).relative
    rewards = np.append(0, pair_table(PHYSICS, np.arange(1, AGES + 3)) @ weights)
    return rewards - gain, values[: AGES + 2]  # the empty chain, then one side's link


@functools.partial(jax.jit, static_argnames=("length", "chains"))
def estimates(rng_key: Any, rewards: Any, values: Any, length: int, chains: int) -> dict[str, Any]:
    def one_step(state: State, noise: Noise) -> Any:
        now = advance(state, noise, POLICY, PHYSICS)
        return now.after, (
            now.delivered.age[0],
            now.held.age.sum(axis=0),
            now.after.age.sum(axis=0),
        )

    noise = draw_noise(rng_key, 0, PHYSICS, length, (chains,))
    delivered, held, after = jax.lax.scan(one_step, State.of(Links.empty(2, chains)), noise)[1]
    chance = jax.nn.sigmoid(POLICY.logits[0]) * (held > 0) * (held <= AGES)
    before = chance * values[held] + (1 - chance) * values[0]
    errors = rewards[delivered][1:] + before[1:] - before[:-1]
    advantages = {
        "counterfactual": values[after] - before,
        "gae": gae(errors, 0.9, jnp.ones_like(errors)),
    }
    for kind in PAPER_ADVANTAGES:
        worth = returns.paper_returns(
            kind, bb84, pair_means(PHYSICS, Pairs(delivered)), 0 * before + 1, 0.9
        )
        advantages[kind] = worth - worth.mean(axis=1, keepdims=True)
    score = (after > 0) - chance
    return {
        kind: jnp.bincount(held.ravel(), (score * a).ravel(), length=AGES + 2)[1:-1]
        for kind, a in advantages.items()
    }


def run(length: int, steps: int) -> Row:
    true = np.asarray(jax.grad(lambda policy: key_rate(CHAIN, policy))(POLICY).logits, float)
    critic, chains = exact_critic(), steps // (BATCHES * length)
    batches = [
        estimates(rng_key_of((length, batch)), *critic, length, chains) for batch in range(BATCHES)
    ]

    def angle(gradient: Any) -> float:
        return float(
            np.degrees(
                np.arccos(min(1, gradient @ true / np.linalg.norm(gradient) / np.linalg.norm(true)))
            )
        )

    by_kind = {}
    for kind in batches[0]:
        gradients = np.array([batch[kind] for batch in batches], float)
        mean = gradients.mean(axis=0)
        # The angle by which sampling alone would turn the mean, at 3σ.
        noise = (
            3
            * np.linalg.norm(gradients.std(axis=0, ddof=1))
            / np.sqrt(BATCHES)
            / np.linalg.norm(mean)
        )
        by_kind[kind] = {
            "angle": angle(mean),
            "error": float(np.degrees(np.arctan(noise))),
            "gradient": mean.tolist(),
        }
    return {"exact": true.tolist(), "estimators": by_kind}


def compute(rows: Rows, quick: bool) -> None:
    for length in (16,) if quick else (16, 64, 256, 1024):
        rows.add(run, length=length, steps=2**18 if quick else 2**27)


def draw(rows: list[Row], folder: Path) -> None:
    figure, (panel,) = style.panels(size=(style.COLUMN, 4.2))
    lengths, lines = [row["length"] for row in rows], []
    for kind in rows[0]["estimators"]:
        angles, errors = (
            [row["estimators"][kind][key] for row in rows] for key in ("angle", "error")
        )
        panel.errorbar(lengths, angles, errors, capsize=3, **advantage_look(kind))
        lines.append(
            [
                f"`{kind}`",
                *(
                    f"{angle:.1f} ± {error:.1f}"
                    for angle, error in zip(angles, errors, strict=True)
                ),
            ]
        )
    panel.set(
        xscale="log",
        xlabel="trajectory length T (steps)",
        ylabel="angle to the exact gradient (degrees)",
    )
    panel.set_xticks(lengths, lengths)
    panel.minorticks_off()
    panel.set_ylim(bottom=0)
    style.legend_below(panel)
    save_figure(figure, folder / "gradients.png")
    write_table(
        folder / "gradients.md",
        ["angle (degrees)", *(f"T = {length}" for length in lengths)],
        lines,
    )
