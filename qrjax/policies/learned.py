"""The policy that a network defines."""

from __future__ import annotations

import dataclasses
import functools
import math

import jax
import jax.numpy as jnp
import numpy as np

from qrjax.arrays import AgeRows, FlagRows, FloatRows, Floats, Rows, Weights
from qrjax.chain.layout import Layout
from qrjax.chain.local.heard import heard_of, shared_of
from qrjax.chain.state import Links, State
from qrjax.errors import InputError
from qrjax.networks.features import Clock, View
from qrjax.networks.network import Network
from qrjax.networks.terrain import FEATURES, terrain_of
from qrjax.physics.steps import Physics
from qrjax.policies.base import Policy, just_below
from qrjax.policies.cells import Cells
from qrjax.policies.local import require_local
from qrjax.policies.prior import rule_logits
from qrjax.policies.thresholds import Thresholds


def has_news(state: State, head: str) -> FlagRows:
    """The rows of a head whose node, or whose two nodes, have just learned something."""
    seen = shared_of(state) if head == "distil" else heard_of(state)
    assert seen.fresh is not None
    return seen.fresh


@functools.partial(
    jax.tree_util.register_dataclass,
    data_fields=["params", "clock", "terrain", "rule"],
    meta_fields=["network", "made_for", "rounded", "max_age", "resolution", "set_back"],
    drop_fields=["curve"],
)
@dataclasses.dataclass(frozen=True, repr=False)
class NetworkPolicy(Policy):
    """Each link is kept independently, with the sigmoid of its logit or with that rounded.

    Links of age `max_age` are dropped whatever the network says, so that its rate can be computed
    exactly and no state that training never met can hold the chain. With a `resolution` it sees
    ages in cells of that many steps, and so cannot change its mind within one.

    With local knowledge both go by a node's timer. There the ages that it has heard of are seen in
    full, and it decides only as its timer enters a cell or as news arrives.
    """

    params: Weights
    clock: Clock
    network: Network
    made_for: Layout
    rounded: bool = False
    max_age: int | None = None
    resolution: int | None = None
    terrain: Floats | None = None  # for a network that sees it
    rule: Thresholds | None = None  # that a network for distillation builds on
    set_back: bool = False  # whether the rule that it started from decides, and not the network
    curve: object = dataclasses.field(default=None, compare=False)  # how `learn` got here

    @property
    def cells(self) -> Cells:
        return Cells.from_age(0, self.resolution or 1)

    def _cell(self, state: State) -> Rows:
        return self.cells.holding(state.with_links(state.far, state.clock), 2**30)

    def view(self, state: State, head: str) -> View:
        """The network's input. `state` has one batch axis."""
        clock = Clock(*(jnp.asarray(steps, state.age.dtype) for steps in self.clock))
        view = self.network.view(state, clock, self.terrain, head)
        if view.for_a_rule is None:
            return view
        prior = rule_logits(self.start, view.for_a_rule, head, self.listens)
        return view._replace(prior=prior, for_a_rule=None)

    def logits(self, state: State, head: str = "keep") -> FloatRows:
        """[row, *batch]."""
        dtype, batch = jnp.result_type(jax.tree.leaves(self.params)[0]), state.far.shape[1:]
        age = state.age
        if self.resolution is not None and not self.listens:
            age = (self._cell(state) * float(self.resolution) + 1) * state.stands
        if self.max_age is not None:
            age = jnp.minimum(age, float(self.max_age))
        flat = jax.tree.map(
            lambda rows: rows.reshape(len(rows), -1), state.with_links(state.far, age.astype(dtype))
        )
        return self.network.run(self.params, self.view(flat, head), head).reshape(-1, *batch)

    def unrounded(self) -> NetworkPolicy:
        """The policy with its probabilities, whose rate has a gradient in the weights."""
        return dataclasses.replace(self, rounded=False)

    def _chance(self, logits: FloatRows) -> Rows:
        return logits > 0 if self.rounded else jax.nn.sigmoid(logits)

    def _oldest(self, state: State) -> Floats:
        return just_below(
            jnp.asarray(float(self.max_age or math.inf), jnp.result_type(state.age, float))
        )

    def keep(self, links: Links | State) -> Rows:
        if self.set_back:
            return self._rule.keep(links)
        chance, ages = self._chance(self.logits(state := State.of(links))), state.clock
        if self.resolution is not None and state.news is not None:
            chance = jnp.maximum(chance, ~has_news(state, "keep") & (ages % self.resolution > 0))
        return chance if self.max_age is None else chance * (ages < self._oldest(state))

    def swap(self, links: Links | State) -> Rows:
        if not self.controls_swaps:
            return super().swap(links)
        return self._chance(self.logits(State.of(links), "swap"))

    def priority(self, links: Links | State) -> Rows | None:
        if self.set_back or "priority" not in self.network.heads:
            return None
        return self.logits(State.of(links), "priority")

    @property
    def start(self) -> Thresholds:
        assert self.rule is not None
        return self.rule

    @property
    def _rule(self) -> Policy:
        return self.start.at_nodes() if self.listens else self.start

    def _only_on_news(self, state: State, head: str) -> Rows:
        """Where idle steps are skipped, a node leaves its qubits as they are until news comes."""
        chance = self._chance(self.logits(state, head))
        return chance * has_news(state, head) if self.listens and self.resolution else chance

    def use(self, links: State) -> Rows:
        return self._rule.use(links) if self.set_back else self._only_on_news(links, "use")

    def distil(self, links: State) -> Rows:
        return self._rule.distil(links) if self.set_back else self._only_on_news(links, "distil")

    def deliver(self, links: State) -> Rows:
        return self.start.use(links)

    def ends(self, links: State) -> Rows:
        return self.start.ends(links)

    @property
    def distils(self) -> bool:
        return "distil" in self.network.heads

    def next_look(self, links: Links | State, acted: FlagRows) -> AgeRows:
        if self.set_back:
            return self._rule.next_look(links, acted)
        ages = (state := State.of(links)).clock
        if self.resolution is None or not self.rounded:
            return ages
        edge = jnp.minimum(self.cells.age_at(state, self._cell(state) + 1), self._oldest(state))
        # After a drop it must see the new state in the next step. For a node, news ends the jump.
        return edge if self.listens else jnp.where(acted, ages, edge)

    @property
    def listens(self) -> bool:
        return self.network.listens

    @property
    def controls_swaps(self) -> bool:
        return self.network.swaps

    @property
    def horizon(self) -> int | None:
        return self.max_age

    @property
    def segments(self) -> int | None:
        return None if self.network.fits_any_length and not self.distils else self.made_for.segments

    @property
    def layout(self) -> Layout:
        return self.made_for

    def mend_for_length(self, segments: int) -> str:
        if self.distils:
            return "It builds on a rule for that length, so train on this chain."
        return "Train with ppo.network=shared for one that runs on any length."

    def for_chain(self, segments: int) -> Policy:
        super().for_chain(segments)
        trained_on = self.made_for.segments
        if segments == trained_on:
            return self
        # Ages add along a link, so the age limit grows in proportion to the length.
        longer, cell = max(segments / trained_on, 1), self.resolution or 1
        return dataclasses.replace(
            self,
            clock=self.network.stretched(self.clock, longer),
            terrain=None
            if self.terrain is None
            else np.zeros((FEATURES, segments + 1, segments + 1), np.float32),
            made_for=self.made_for._replace(segments=segments),
            max_age=self.max_age and cell * math.ceil(self.max_age * longer / cell - 1e-9),
        )

    def for_layout(self, layout: Layout) -> Policy:
        if layout.memories > 1 and "priority" not in self.network.heads:
            raise InputError(
                f"env.memories={layout.memories}: this policy knows only one memory on each "
                "side. Train with several, for a policy that runs with any number."
            )
        if not self.listens:
            return super().for_layout(layout)
        require_local(self, layout)
        if (layout.memories > 1, layout.distils) != (self.made_for.memories > 1, self.distils):
            raise InputError(
                f"policy={self!r} listens for other news: match its env.distillation, and whether "
                "env.memories is 1, or train on this chain."
            )
        return self.for_chain(layout.segments)

    def for_physics(self, physics: Physics) -> Policy:
        policy = super().for_physics(physics)
        assert isinstance(policy, NetworkPolicy)
        return (
            dataclasses.replace(policy, terrain=terrain_of(physics))
            if self.network.uneven
            else policy
        )

    def __repr__(self) -> str:
        weights = sum(np.size(leaf) for leaf in jax.tree.leaves(self.params))
        return (
            f"NetworkPolicy({self.network.kind}, {weights:,} weights, trained on "
            f"{self.made_for.segments} segments, {'rounded' if self.rounded else 'stochastic'})"
        )
