"""What a policy does in every state of a space, and the table that holds such decisions."""

from __future__ import annotations

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from qrjax.arrays import (
    Flags,
    FloatRows,
    Floats,
    HostFlags,
    HostInts,
    Rows,
    Scalar,
    Vector,
    array_module,
    float64,
    is_traced,
)
from qrjax.chain.links import NO_TIME
from qrjax.chain.numbering import link_places
from qrjax.chain.state import State
from qrjax.exact.grid import Grid, birth_ages, link_weights
from qrjax.exact.shapes import Stage, Structure, decision_at
from qrjax.exact.space import Space
from qrjax.physics.steps import Physics
from qrjax.policies.base import Policy
from qrjax.policies.cells import Cells
from qrjax.policies.custom import not_a_probability
from qrjax.policies.learned import NetworkPolicy
from qrjax.policies.table import Table
from qrjax.programs.program import Program

_CHUNK = 2**13
_LOOKS_A_TICK = 8
_MOST_IDLE_CELLS = 255

OptionChances = dict[Stage, Vector]  # the chance of each row of the stages that decide


def _answers(policy: Policy, stage: Stage, state: State) -> FloatRows:
    return jnp.asarray(policy.answer(decision_at(stage), state), float)


_traced_answers = jax.jit(_answers, static_argnames="stage")
_concrete_answers = Program(_answers, ("stage",))


def ask(policy: Policy, stage: Stage, state: State) -> FloatRows:
    """The chance of a yes in each row, in chunks that compile once and bound a network's memory."""
    rows, size = state.far.shape

    def in_chunks(part: Rows) -> Rows:
        padded = array_module(part).pad(part, ((0, 0), (0, -size % _CHUNK)))
        return padded.reshape(rows, -1, _CHUNK).swapaxes(0, 1)

    chunks = jax.tree.map(in_chunks, state)
    with float64():
        if is_traced((policy, state, jnp.zeros(()))):  # the last is, inside any jitted function
            answers = lax.map(
                jax.checkpoint(lambda chunk: _traced_answers(policy, stage, chunk)), chunks
            )
            return jnp.swapaxes(answers, 0, 1).reshape(rows, -1)[:, :size]
        each = (state.with_links(*chunk) for chunk in zip(chunks.far, chunks.age, strict=True))
        yes = np.concatenate([_concrete_answers(policy, stage, chunk) for chunk in each], axis=1)
    if np.isnan(yes).any():
        raise not_a_probability(policy)
    return yes[:, :size]


def states_at(space: Space, first_ages: Floats, width: float) -> State:
    """Every state, with the links of cell 0 at `first_ages` [near, far]."""
    layout = space.structure.layout
    far = space.far.astype(np.int32)[:, space.shape_of_state]
    age = first_ages[layout.near[:, None], far] + space.cell * width
    return State(far, array_module(age).maximum(age, NO_TIME) * (far > 0), layout)


def _kept_after(
    space: Space, physics: Physics, grid: Grid, policy: Policy, steps: Scalar, misread: float = 0
) -> FloatRows:
    """The chance of keeping each link so many steps into a tick."""
    ages = birth_ages(physics) + steps * link_weights(physics.weights) + misread
    return ask(policy, "discard", states_at(space, ages, grid.width))


def _yes_for_a_tick(
    space: Space, physics: Physics, grid: Grid, policy: Policy, stage: Stage, misread: float
) -> FloatRows:
    """A link that the policy would keep for a share of a tick is kept with that chance."""
    if stage == "swap" or grid.takes_single_steps:
        state = states_at(space, birth_ages(physics), grid.width)
        if misread:
            rounded = grid.rounds(physics)[state.layout.near[:, None], state.far] & (space.cell > 0)
            state = state.with_links(state.far, state.age + misread * rounded * state.stands)
        return ask(policy, stage, state)
    total: FloatRows = np.zeros(space.cell.shape)
    for look in range(_LOOKS_A_TICK):
        steps = (look + 0.5) / _LOOKS_A_TICK * grid.tick // 1
        total = total + _kept_after(space, physics, grid, policy, steps, misread) ** (steps + 1)
    return total / _LOOKS_A_TICK


def acts_within_a_tick(
    structure: Structure, physics: Physics, grid: Grid, policy: Policy
) -> Flags | np.bool_:
    """Whether the policy keeps some new link, but for too short a time for the grid to tell."""
    new, early = Space(structure, 1), grid.tick / 4 // 1
    at_once, later = (_kept_after(new, physics, grid, policy, steps) for steps in (0, early))
    return ((at_once - later ** (early + 1) > 0.5) & (new.far > 0) & (early > 0)).any()


def choices_of(
    space: Space, physics: Physics, grid: Grid, policy: Policy, misread: float = 0
) -> OptionChances:
    """Differentiable in the policy's parameters.

    The policy sees each age that the grid has blurred as older by `misread`.
    """
    choices = {}
    for stage in space.structure.stages[1:]:
        yes = _yes_for_a_tick(space, physics, grid, policy, stage, misread)
        xp, parts = array_module(yes), []
        for block in space.blocks:
            moves = [shape.moves[stage] for shape in block.shapes]
            options = np.stack([move.options for move in moves], axis=-1)[..., None]
            asked = np.stack([move.asked for move in moves], axis=-1)[None, ..., None]
            chance = yes[:, block.states].reshape(1, len(yes), len(moves), -1)
            weight = 1.0
            for row in range(len(yes)):  # one at a time, which spares memory
                taken = xp.where(options[:, row], chance[:, row], 1 - chance[:, row])
                weight = weight * xp.where(asked[:, row], taken, 1)
            parts.append(xp.ravel(weight))
        choices[stage] = xp.concatenate(parts)
    return choices


def _idle_cells(space: Space, idle: HostFlags) -> HostInts:
    """For each state, by how many cells every link may age before the table could act."""
    idle_cells = np.zeros(space.size, np.uint8)
    for shape, states in space.spans():
        inside = idle[states].reshape((space.cells,) * shape.links).copy()
        for _ in range(min(space.cells, _MOST_IDLE_CELLS) if shape.links else 0):
            idle_cells[states] += inside.ravel()
            for axis in range(shape.links):
                lined = np.moveaxis(inside, axis, 0)
                lined[:-1] &= lined[1:].copy()
    return idle_cells


def table_of(space: Space, cells: Cells, yes: dict[Stage, HostFlags], skips: bool) -> Table:
    """From the answers [row, state] of each stage. `skips` adds what a jump needs to know."""
    layout = space.structure.layout
    far = space.far[:, space.shape_of_state]
    places = np.asarray(link_places(far, layout))
    kind = np.uint32 if layout.measuring_ends else np.uint16
    bits = {
        stage: ((answers & (far > 0)) << places).sum(axis=0).astype(kind)
        for stage, answers in yes.items()
    }
    idle_cells = None
    if skips:
        idle = ((far == 0) | (yes["discard"] & (space.cell < space.cells - 1))).all(axis=0)
        if "swap" in yes:
            ready = np.stack([shape.moves["swap"].asked for shape in space.shapes], axis=1)
            idle &= ~(yes["swap"] & ready[:, space.shape_of_state]).any(axis=0)
        idle_cells = _idle_cells(space, idle)
    return Table.of(space.numbering, cells, (bits["discard"], bits.get("swap"), idle_cells), layout)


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
