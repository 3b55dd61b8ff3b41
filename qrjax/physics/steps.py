"""The numbers of one step, and the chain's time scales that follow from them."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Sequence

import jax
import numpy as np

from qrjax.arrays import Floats, HostFlags, HostVector, Scalar, Vector, array_module
from qrjax.physics import capacity
from qrjax.physics.noise import (
    typical_decay,
    wear_of,
)
from qrjax.physics.timed_noise import Disturbance, PowerLaw


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Physics:
    """One step of a chain. A process that is off is None, and costs nothing.

    Noise is held as the logarithms of the factors by which it multiplies (xx, yy, zz). Where the
    age fixes the state, a delivered pair of age a has the correlations
    fixed_sign · decay_sign^a · exp(log_fixed + a · log_decay).
    """

    link_success: Floats  # [segment]
    swap_success: Scalar | None
    link_logs: Floats  # [3, segment], of a new link, before any storage
    # The share of a step whose decay its new links do not bear: the preparation, or all of it if
    # their fidelity was measured at the herald.
    before_birth: Scalar
    swap_logs: Floats  # [3, node], of a swap there, with its read-out
    readout_logs: Floats | None  # [3, node]; those of the two ends count only for a key
    gate_quality: Vector | None  # [node], λ of a distillation's gate
    fixed_sign: Vector  # [3], of n new links and n − 1 swaps together
    # `noise.Memories` explains these eight and `age_fixes_state`.
    node_weights: Vector | None
    qubit_decay: Floats
    qubit_loss: Vector | None
    qubit_fading: Vector | None
    log_decay: Vector
    decay_sign: Vector
    power_law: PowerLaw | None
    disturbance: Disturbance | None
    # With one emitter: 0 or 1, the parity of the segments that a node serves on a tie.
    emitter_parity: Scalar | None
    node_memories: Vector | None  # [node], where they are listed; infinite at an end that measures
    reset_steps: Vector | None  # [node], whole numbers
    steps_per_second: Scalar  # in the long run, pauses included; 1 where a step has no duration
    duty_cycle: Scalar
    age_fixes_state: bool = dataclasses.field(metadata={"static": True})
    timed: bool = dataclasses.field(metadata={"static": True})  # whether a step has a duration
    swap_control: bool = dataclasses.field(metadata={"static": True})
    measuring_ends: bool = dataclasses.field(metadata={"static": True})
    local: bool = dataclasses.field(metadata={"static": True})
    memories: int = dataclasses.field(
        metadata={"static": True}
    )  # the most that a side has room for
    # The key that puts it beyond the solver, for an error to quote.
    model_key: str | None = dataclasses.field(metadata={"static": True})
    ranking: str = dataclasses.field(metadata={"static": True})
    skips: bool = dataclasses.field(metadata={"static": True})  # whether idle steps are jumped

    @property
    def segments(self) -> int:
        return len(self.link_success)

    @property
    def distils(self) -> bool:
        return self.gate_quality is not None

    @property
    def step_ms(self) -> Scalar:
        return 1e3 * self.duty_cycle / self.steps_per_second

    @property
    def _tries_at_once(self) -> HostVector:
        return self.segment_memories if self.emitter_parity is None else np.ones(self.segments)

    @property
    def _turns(self) -> int:
        """In which the segments make their links: two if a node serves its sides one by one."""
        return 1 if self.emitter_parity is None or self.segments == 1 else 2

    @property
    def typical_decay(self) -> Floats:
        """`qubit_decay`, with any other dephasing as a steady rate. It sets time scales only."""
        return typical_decay(
            self.qubit_decay, self.power_law, self.disturbance, self._tries_at_once
        )

    @property
    def segment_memories(self) -> HostVector:
        """The memories of each segment's poorer end."""
        if self.node_memories is None:
            return np.full(self.segments, self.memories)
        return capacity.segment_memories(self.node_memories)

    @property
    def stored_segments(self) -> HostFlags:
        """The segments that can store two links at both ends, as distillation needs."""
        stored = np.ones(self.segments, bool)
        stored[[0, -1]] = not self.measuring_ends
        return stored if self.node_memories is None else stored & (self.segment_memories > 1)

    @property
    def can_distil(self) -> bool:
        """Whether distillation is on, and there is any link that it could act on."""
        return self.distils and bool(self.stored_segments.any())

    @property
    def fading_steps(self) -> float:
        """The steps in which the read-out of the worst memory fades by 1/e."""
        return 1 / max(0 if self.qubit_fading is None else float(np.max(self.qubit_fading)), 1e-30)

    @property
    def memory_steps(self) -> float:
        """The steps in which a link between two of the worst memories decays or fades by 1/e."""
        return 1 / max(-2 * float(np.min(self.typical_decay)), 2 / self.fading_steps, 1e-15)

    @property
    def longest_reset(self) -> float:
        return 0.0 if self.reset_steps is None else float(np.max(self.reset_steps))

    @property
    def links_a_step(self) -> HostVector:
        """Roughly what each segment would make, if every link were used at once."""
        made = self._tries_at_once * np.asarray(self.link_success) / self._turns
        if self.reset_steps is None:
            return made
        resets = np.maximum(self.reset_steps[:-1], self.reset_steps[1:])
        return np.minimum(
            made, self.segment_memories / (1 / np.asarray(self.link_success) + resets)
        )

    @property
    def waiting_steps(self) -> float:
        """Mean wait for a link on the worst segment, from the step in which a memory is freed."""
        return self._turns / float(np.min(self.link_success)) + self.longest_reset

    @property
    def weights(self) -> Vector:
        """Each node's weight, also where all are 1."""
        return np.ones(self.segments + 1) if self.node_weights is None else self.node_weights

    @property
    def _link_decay(self) -> Floats:
        """[3, segment]: of a single segment's link in a whole step."""
        return self.qubit_decay[:, 1:] + self.qubit_decay[:, :-1]

    @property
    def first_decay(self) -> Floats:
        """A link's decay in the step of its birth."""
        first = (1 - self.before_birth) * self._link_decay
        if self.power_law is None:
            return first
        lost = self.power_law.lost(1.0) * (self.before_birth < 1)
        return first - np.array([[1], [1], [0]]) * (lost[1:] + lost[:-1])

    @property
    def log_unstored(self) -> Vector:
        """[3]: the noise of n new links and n − 1 swaps."""
        return self.link_logs.sum(axis=1) + self.swap_logs.sum(axis=1)

    @property
    def log_fixed(self) -> Vector:
        """`log_unstored`, less the decay that a pair's age counts from before its links existed."""
        return self.log_unstored + (self.first_decay - self._link_decay).sum(axis=1)

    def log_of_reading(self, counted: str) -> Vector:
        """[3]: what the two ends' read-out adds. A pair that is handed on is not read."""
        if self.readout_logs is None or counted == "pairs":
            return np.zeros(3)
        return self.readout_logs[:, 0] + self.readout_logs[:, -1]

    def with_decay_by_age(self, log_decay: Vector) -> Physics:
        """The same chain, with each node's noise in proportion to its weight."""
        by_node = log_decay[:, None] * self.weights[None] / 2
        return dataclasses.replace(
            self, qubit_decay=by_node, log_decay=log_decay, age_fixes_state=True
        )

    def _least_storage(self, cost: Floats) -> Floats:
        """The least that a pair bears of a cost [..., node] for each step of a qubit there.

        Each link is stored for a step. Ends that wait for news store their qubits for 2(n − 1) more
        between them. The dearer end can hand up to n − 2 of its own to the other, each for a step
        of waiting at an inner node. To leave it m steps, that must be one of its m nearest nodes.
        """
        least = (cost[..., 1:] + cost[..., :-1]).sum(axis=-1)
        if not self.local or self.measuring_ends or self.segments == 1:
            return least
        xp, waits = array_module(cost), self.segments - 1
        first, last, inner = cost[..., :1], cost[..., -1:], cost[..., 1:-1]
        from_the_dearer = xp.where(first >= last, inner, inner[..., ::-1])
        is_near = np.tri(waits - 1, waits, dtype=bool)  # [m − 1, inner node]
        cheapest = xp.where(is_near, from_the_dearer[..., None, :], np.inf).min(axis=-1)
        saving = (xp.abs(first - last) - cheapest).clip(0).sum(axis=-1)
        return least + waits * (first + last)[..., 0] - saving

    @property
    def log_at_birth(self) -> Vector:
        return self.log_fixed - self._least_storage(-self.qubit_decay)

    @property
    def at_birth(self) -> Vector:
        """The correlations of a pair that was stored for as short a time as can be."""
        signs = self.fixed_sign * self.decay_sign**self.segments
        return signs * array_module(self).exp(self.log_at_birth)

    @property
    def wear(self) -> HostVector:
        """[node]: how fast a stored qubit loses its worth, over how fast the worst does."""
        rates = np.asarray(wear_of(self.typical_decay, self.qubit_loss, self.qubit_fading))
        return rates / rates.max() if rates.any() else np.asarray(self.weights)

    @property
    def _nodes_are_alike(self) -> bool:
        """Whether all nodes that store have the same figures."""
        storing = slice(1, -1) if self.measuring_ends else slice(None)
        by_node = [self.weights, self.qubit_fading, self.node_memories, self.reset_steps]
        by_node += [
            self.power_law and self.power_law.power,
            self.disturbance and self.disturbance.a_try,
        ]
        return all(len(np.unique(values[storing])) <= 1 for values in by_node if values is not None)

    @property
    def is_even(self) -> bool:
        """Whether all segments are alike, and all nodes that store, on both of their sides."""
        return bool(np.ptp(self.link_success) == 0) and self._nodes_are_alike and self._turns == 1

    @property
    def is_solvable(self) -> bool:
        """Whether the solver's model covers it, at any size."""
        return self.model_key is None

    @property
    def has_age_matrix(self) -> bool:
        """Whether a policy sees the whole chain, with one link at most between any two nodes."""
        return not self.local and self.memories == 1

    @property
    def clock_weights(self) -> Vector:
        """The weights by which a cut-off counts. A node's timer counts 1 in every step."""
        return np.ones(self.segments + 1) if self.local else self.weights

    @property
    def youngest_age(self) -> Scalar:
        """The age of a pair that was stored for as short a time as can be."""
        return self._least_storage(self.weights) / 2


def in_one_form(chains: Sequence[Physics]) -> list[Physics]:
    """Chains that differ only in their numbers, in a form that one compiled program can run."""
    skips, memories = any(chain.skips for chain in chains), max(chain.memories for chain in chains)
    by_age = all(chain.age_fixes_state for chain in chains)
    return [
        dataclasses.replace(chain, skips=skips, memories=memories, age_fixes_state=by_age)
        for chain in chains
    ]


def relaxation_steps(physics: Physics) -> float:
    """A generous time for the chain to forget its state.

    It is the wait for the last of n links, H_n / p, plus the n^1.5 / p in which the links nested
    along a long chain even out.
    """
    links = physics.segments
    harmonic = sum(1 / k for k in range(1, links + 1))
    rounds = 4 if physics.distils else 1  # a link that was distilled twice took four
    return rounds * (harmonic + math.pow(links, 1.5) / 4) * physics.waiting_steps
