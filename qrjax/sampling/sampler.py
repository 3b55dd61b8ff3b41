"""The rate of a policy from many independent chains."""

from __future__ import annotations

import dataclasses
import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import Mesh, NamedSharding

from qrjax import limits
from qrjax.chain.bits import Seed, key_words, sibling
from qrjax.chain.devices import AXIS, REPLICATED, ROWS, mesh_for
from qrjax.chain.process import Luck, advance, draw_luck
from qrjax.chain.rules import Links
from qrjax.errors import TooLargeError, count
from qrjax.physics.hardware import Hardware
from qrjax.physics.objectives import (
    Means,
    Objective,
    bb84,
    fields_used,
    pair_means,
    pair_table,
    tangent,
)
from qrjax.physics.rate import Rate
from qrjax.physics.steps import Physics, physics_of, relaxation_steps
from qrjax.policies.base import Policy
from qrjax.policies.networks import NetworkPolicy

MAX_BURN_IN = 10**6
BLOCK = 16
# With fewer than this, the estimate is too skewed for 3σ to mean what it says.
GOOD_PAIRS = 300
_BLOCKS_A_CALL = 64  # keeps the float32 sums short, and Ctrl-C quick
_TILE_ROWS = 4096  # segments × chains stepped together, so that they stay in the CPU's cache


@functools.partial(jax.jit, static_argnames=("mesh", "binned"))
def run_blocks(
    words: Any,
    first: Any,
    links: Links,
    policy: Policy,
    physics: Physics,
    blocks: Any,
    mesh: Mesh,
    binned: bool,
) -> tuple[Links, Any]:
    """Runs blocks from number `first`. Returns the state, and the sums as [field, chain]."""

    def run_tile(words: Any, links: Links, policy: Policy, physics: Physics, span: Any) -> Any:
        def one_step(links: Links, luck: Luck) -> tuple[Links, Any]:
            transition = advance(links, luck, policy, physics.swap_control)
            return transition.after, transition.delivered_age

        def one_block(block: Any, carry: tuple[Links, Means]) -> tuple[Links, Means]:
            luck = draw_luck(words, block, physics, BLOCK, links.far.shape[1:])
            after, ages = lax.scan(one_step, carry[0], luck)
            added = pair_means(physics, ages)
            added = added if binned else added._replace(own_key=jnp.zeros_like(added.pairs))
            return after, jax.tree.map(lambda total, new: total + new.sum(axis=0), carry[1], added)

        nothing = Means(*jnp.zeros((len(Means._fields), links.far.shape[1])))
        after, sums = lax.fori_loop(span[0], span[1], one_block, (links, nothing))
        return after, jnp.stack(sums)

    def run_device(words: Any, links: Links, *shared: Any) -> Any:
        segments, chains = links.far.shape
        on_cpu = mesh.devices.flat[0].platform == "cpu"
        tiles = math.gcd(chains, 2 ** int(math.log2(max(segments * chains / _TILE_ROWS, 1))))
        tiles = tiles if on_cpu else 1
        numbers = lax.axis_index(AXIS) * tiles + jnp.arange(tiles)
        tiled = jax.tree.map(lambda rows: rows.reshape(segments, tiles, -1).swapaxes(0, 1), links)
        results = lax.map(
            lambda tile: run_tile(sibling(words, tile[0]), tile[1], *shared), (numbers, tiled)
        )
        return jax.tree.map(lambda rows: rows.swapaxes(0, 1).reshape(-1, chains), results)

    specs = (REPLICATED, ROWS, REPLICATED, REPLICATED, REPLICATED)
    sharded = jax.shard_map(run_device, mesh=mesh, in_specs=specs, out_specs=ROWS, check_vma=False)
    return sharded(words, links, policy, physics, (first, first + blocks))


def default_steps(segments: int, policy: Policy) -> int:
    """A few seconds' worth of steps on two cores. A network costs far more than the chain does."""
    if isinstance(policy, NetworkPolicy):
        return 2**26 // max(segments, 8)
    return 2**28 // max(segments, 4)


def burn_in_steps(physics: Physics, policy: Policy) -> int:
    """Steps after which the empty start is forgotten. A cut-off makes a chain forget sooner."""
    steps = 8 * relaxation_steps(physics)
    if policy.horizon is not None:
        steps = min(steps, 8 * physics.segments * policy.horizon)
    if steps > MAX_BURN_IN:
        raise TooLargeError(
            f"A link takes {physics.waiting_steps:.2g} steps to make, so a sample would need a "
            f"burn-in of {steps:.2g} steps, past the limit of {MAX_BURN_IN:,}. "
            "Use qrjax.solve, or shorten env.segment_km."
        )
    return max(128, math.ceil(steps))


class Sample:
    """Chains past their burn-in, and what each has delivered since."""

    def __init__(
        self, physics: Physics, policy: Policy, objective: Objective, seed: Seed, chains: int
    ) -> None:
        self._physics, self._objective, self._blocks = physics, objective, 0
        self._words = key_words(seed)
        self._mesh = mesh_for(chains, jax.local_devices())
        self._shared = jax.device_put((policy, physics), NamedSharding(self._mesh, REPLICATED))
        empty = np.zeros((physics.segments, chains), np.int32)
        self.links = jax.device_put(Links(empty, empty), NamedSharding(self._mesh, ROWS))
        self.sums = np.zeros((len(Means._fields), chains))
        self.steps = 0
        self.extend(burn_in_steps(physics, policy))
        self.sums, self.steps = np.zeros_like(self.sums), 0

    def extend(self, steps: float) -> None:
        """Runs each chain for at least this many more steps."""
        binned = fields_used(self._objective).own_key
        blocks = math.ceil(steps / BLOCK)
        self.steps += blocks * BLOCK
        for done in range(0, blocks, _BLOCKS_A_CALL):
            now = min(_BLOCKS_A_CALL, blocks - done)
            self.links, sums = run_blocks(
                self._words, self._blocks, self.links, *self._shared, now, self._mesh, binned
            )
            self._blocks += now
            self.sums += np.asarray(sums)

    @property
    def good_pairs(self) -> float:
        """The sample's worth, counted in pairs of the youngest possible age."""
        youngest = Means(*pair_table(self._physics, [self._physics.segments])[0])
        total = Means(*self.sums.sum(axis=1))
        if tangent(self._objective, youngest)[0] <= 0:  # no pair has key, so any pair will do
            return float(total.pairs)
        if fields_used(self._objective).own_key:
            return float(total.own_key / youngest.own_key)
        return float(min(abs(total.xx / youngest.xx), abs(total.zz / youngest.zz)))

    def rate(self) -> Rate:
        """The objective of the pooled sums, with 3σ from the spread of the chains' tangents."""
        per_chain = self.sums / self.steps
        means = per_chain.mean(axis=1)
        key, weights = tangent(self._objective, means)
        error = 3 * float(np.std(weights @ per_chain, ddof=1)) / math.sqrt(per_chain.shape[1])
        rate = Rate.of(self._physics, means, key, error, "sampled")
        if self.good_pairs >= GOOD_PAIRS:
            return rate
        note = (
            f"too few good pairs: {self.sums[0].sum():,.0f} arrived, worth {self.good_pairs:.3g} "
            f"of the youngest, and a rate needs {GOOD_PAIRS}"
        )
        unknown: dict[str, Any] = dict.fromkeys(("key_rate", "error", "xx", "yy", "zz"))
        return dataclasses.replace(rate, note=note, **unknown)


def sampled_rate(
    hardware: Hardware,
    policy: Policy,
    objective: Objective = bb84,
    *,
    seed: Seed = 0,
    steps: int | None = None,
    max_steps: int | None = None,
    chains: int = limits.SAMPLER_CHAINS,
) -> Rate:
    """The steady-state rate of a policy from `steps` steps, summed over the chains.

    A thin sample is extended towards `max_steps`, by default 16 times as many, while that promises
    enough good pairs. If it stays thin the result has no rate.
    """
    steps = default_steps(hardware.segments, policy) if steps is None else steps
    chains = count("chains", chains, limits.MIN_SAMPLER_CHAINS, limits.MAX_SAMPLER_CHAINS)
    steps = count("steps", steps, 1, limits.MAX_SAMPLER_STEPS)
    policy = policy.for_chain(hardware.segments)
    sample = Sample(physics_of(hardware), policy, objective, seed, chains)
    sample.extend(steps / chains)
    limit = (16 * steps if max_steps is None else max_steps) / chains
    while sample.good_pairs < GOOD_PAIRS and sample.steps < limit:
        # Two more pairs than were seen give an empty sample the benefit of the doubt.
        needed = sample.steps * GOOD_PAIRS / (sample.good_pairs + 2)
        if needed > limit:
            break
        sample.extend(min(1.5 * needed, limit) - sample.steps)
    return sample.rate()
