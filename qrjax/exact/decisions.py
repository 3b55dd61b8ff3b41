"""What a policy does in every state of a space, and the table that holds such decisions."""

from __future__ import annotations

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from qrjax.arrays import FloatRows, HostFlags, HostInts, Vector, float64, is_traced
from qrjax.chain.numbering import link_places
from qrjax.chain.state import State
from qrjax.errors import InputError
from qrjax.exact.algebra import array_module
from qrjax.exact.grid import Grid, birth_ages, link_weights
from qrjax.exact.shapes import Stage, Structure
from qrjax.exact.space import Space, build_space
from qrjax.physics.steps import Physics
from qrjax.policies.base import Policy
from qrjax.policies.cells import Cells
from qrjax.policies.learned import NetworkPolicy
from qrjax.policies.own import OwnPolicy, unsound
from qrjax.policies.table import Table

_CHUNK = 2**13
_LOOKS_A_TICK = 8
_MOST_CALM = 255

Choices = dict[Stage, Vector]  # the chance of each row of the stages that decide


@functools.partial(jax.jit, static_argnames="stage")
def _ask_chunk(policy: Policy, stage: Stage, state: State) -> FloatRows:
    return (policy.swap if stage == "swap" else policy.keep)(state).astype(float)


def _under_jit(policy: Policy) -> bool:
    return is_traced((policy, jnp.zeros(())))  # the latter is, inside any jitted function


def ask(policy: Policy, stage: Stage, state: State) -> FloatRows:
    """The chance of a yes in each row, in chunks that compile once and bound a network's memory."""
    rows, size = state.far.shape
    chunks = jax.tree.map(
        lambda part: (
            np.pad(part, ((0, 0), (0, -size % _CHUNK))).reshape(rows, -1, _CHUNK).swapaxes(0, 1)
        ),
        state,
    )
    with float64():
        if _under_jit(policy):
            answers = lax.map(
                jax.checkpoint(lambda chunk: _ask_chunk(policy, stage, chunk)), chunks
            )
            return jnp.swapaxes(answers, 0, 1).reshape(rows, -1)[:, :size]
        each = (state.with_links(*chunk) for chunk in zip(chunks.far, chunks.age, strict=True))
        yes = np.concatenate([_ask_chunk(policy, stage, chunk) for chunk in each], axis=1)
    if np.isnan(yes).any():
        raise unsound(policy)
    return yes[:, :size]


def states_at(space: Space, first_ages: np.ndarray, width: float) -> State:
    """Every state, with the links of cell 0 at `first_ages` [near, far]."""
    layout = space.structure.layout
    far = space.far.astype(np.int32)[:, space.shape_of_state]
    age = first_ages[layout.near[:, None], far] + space.cell * width
    return State(far, np.maximum(age, 2.0**-60) * (far > 0), layout)


def _yes_for_a_tick(
    space: Space, physics: Physics, grid: Grid, policy: Policy, stage: Stage
) -> FloatRows:
    """A link that the policy would keep for a share of a tick is kept with that chance."""
    born = birth_ages(physics)
    if stage == "swap" or grid.tick == 1:
        return ask(policy, stage, states_at(space, born, grid.width))
    pace = np.asarray(link_weights(physics.weights))
    total: FloatRows = np.zeros(space.cell.shape)
    for steps in np.floor((np.arange(_LOOKS_A_TICK) + 0.5) / _LOOKS_A_TICK * grid.tick):
        kept = ask(policy, stage, states_at(space, born + steps * pace, grid.width))
        total = total + kept ** int(steps + 1)
    return total / _LOOKS_A_TICK


def choices_of(space: Space, physics: Physics, grid: Grid, policy: Policy) -> Choices:
    """Differentiable in the policy's parameters."""
    choices = {}
    for stage in space.structure.stages[1:]:
        yes = _yes_for_a_tick(space, physics, grid, policy, stage)
        xp, parts = array_module(yes), []
        for block in space.blocks:
            moves = [shape.moves[stage] for shape in block.shapes]
            options = np.stack([own.options for own in moves], axis=-1)[..., None]
            asked = np.stack([own.asked for own in moves], axis=-1)[None, ..., None]
            chance = yes[:, block.states].reshape(1, len(yes), len(moves), -1)
            weight = 1.0
            for row in range(len(yes)):  # one at a time, which spares memory
                own = xp.where(options[:, row], chance[:, row], 1 - chance[:, row])
                weight = weight * xp.where(asked[:, row], own, 1)
            parts.append(xp.ravel(weight))
        choices[stage] = xp.concatenate(parts)
    return choices


def _calm(space: Space, idle: HostFlags) -> HostInts:
    """For each state, the side of the largest box of idle states that starts there."""
    calm = np.zeros(space.size, np.uint8)
    for shape, states in space.spans():
        inside = idle[states].reshape((space.cells,) * shape.links).copy()
        for _ in range(min(space.cells, _MOST_CALM) if shape.links else 0):
            calm[states] += inside.ravel()
            for axis in range(shape.links):
                lined = np.moveaxis(inside, axis, 0)
                lined[:-1] &= lined[1:].copy()
    return calm


def table_of(space: Space, cells: Cells, yes: dict[Stage, HostFlags], skips: bool) -> Table:
    """From the answers [row, state] of each stage. `skips` adds what a jump needs to know."""
    layout = space.structure.layout
    far = space.far[:, space.shape_of_state]
    places = np.asarray(link_places(far, layout))
    kind = np.uint32 if layout.measuring_ends else np.uint16
    bits = {
        stage: ((own & (far > 0)) << places).sum(axis=0).astype(kind) for stage, own in yes.items()
    }
    calm = None
    if skips:
        idle = ((far == 0) | (yes["discard"] & (space.cell < space.cells - 1))).all(axis=0)
        if "swap" in yes:
            ready = np.stack([shape.moves["swap"].asked for shape in space.shapes], axis=1)
            idle &= ~(yes["swap"] & ready[:, space.shape_of_state]).any(axis=0)
        calm = _calm(space, idle)
    return Table.of(space.numbering, cells, (bits["discard"], bits.get("swap"), calm), layout)


def cells_seen(policy: NetworkPolicy) -> int | None:
    """How many ages a network tells apart, if a table can hold what it does."""
    if not (policy.rounded and policy.resolution and policy.max_age):
        return None
    return None if policy.max_age % policy.resolution else policy.max_age // policy.resolution + 1


def tabulated(policy: NetworkPolicy, structure: Structure, cells: int) -> Table:
    """The very same policy as a table, which jumps further and costs less to ask."""
    space, nodes = Space(structure, cells), structure.layout.segments + 1
    width = float(policy.cells.width)
    states = states_at(space, np.full((nodes, nodes), width / 2), width)
    yes = {stage: np.asarray(ask(policy, stage, states)) > 0.5 for stage in structure.stages[1:]}
    return table_of(space, policy.cells, yes, skips=True)


def require_horizon(physics: Physics, policy: Policy, grid: Grid) -> None:
    """A rate on whole ages rests on the horizon, which a user's policy may get wrong."""
    if not isinstance(policy, OwnPolicy) or _under_jit(policy) or policy.horizon is None:
        return
    space = build_space(Structure.of(physics, policy.controls_swaps), grid.cells)
    state = states_at(space, birth_ages(physics), grid.width)
    if np.any((state.age >= policy.horizon) & (ask(policy, "discard", state) > 0)):
        raise InputError(
            f"horizon={policy.horizon}: policy={type(policy.inner).__name__} keeps links of that "
            "age. Raise it to an age at which all are dropped, or leave it out."
        )
