"""Which shapes a chain can reach and how it moves between them, found by running its own rules.

Ages never change which shape comes next, and a new link's age is a sum of old ages plus a
constant. Giving each old link an age with its own bit reads that sum off the result.
"""

from __future__ import annotations

import functools
import itertools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from qrjax.chain import rules
from qrjax.chain.numbering import shape_code
from qrjax.chain.rules import Links
from qrjax.physics.steps import Physics

CONSTANT_BITS = 5  # a step adds at most n < 32 to an age
_CHUNK = 2048


class Layout(NamedTuple):
    """What decides the set of shapes and moves. Everything else about the hardware is a number."""

    segments: int
    lossy: bool
    swaps_fail: bool
    swap_control: bool

    @classmethod
    def of(cls, physics: Physics, controls_swaps: bool = True) -> Layout:
        lossy, swaps_fail = physics.survival is not None, physics.swap_success is not None
        return cls(physics.segments, lossy, swaps_fail, physics.swap_control and controls_swaps)

    @property
    def stages(self) -> tuple[str, ...]:
        """The parts of a step. Each is at most one decision followed by luck."""
        return ("generate", "swap", "discard") if self.swap_control else ("wait", "discard")


class Moves(NamedTuple):
    """One stage from one shape. An outcome pools all the luck that ends in the same place."""

    asked: np.ndarray  # [n], the rows on which the policy decides
    options: np.ndarray  # [option, n], with yes to everything first
    option: np.ndarray  # [outcome], ascending
    far: np.ndarray  # [outcome, n]
    age: np.ndarray  # [outcome, n + 1] coded ages; the last is that of the delivered pair
    luck: np.ndarray  # [draw, 3n] made, survived, worked: 0 no, 1 yes, 2 no matter
    outcome: np.ndarray  # [draw]


def _apply_rules(far: Any, age: Any, made: Any, survived: Any, chosen: Any, worked: Any) -> Any:
    links = Links(far, age)
    generated = rules.generate(links, made, survived)
    return {
        "free": rules.free_segments(links),
        "ready": rules.ready_nodes(links),
        "ready_next": rules.ready_nodes(generated),
        "generate": (generated, 0 * far[0]),
        "wait": rules.deliver(rules.swap(generated, None, worked)),
        "swap": rules.deliver(rules.swap(links, chosen, worked)),
        "discard": (rules.discard(links, chosen), 0 * far[0]),
    }


@functools.cache
def _compiled_rules(segments: int) -> Any:
    """Compiled ahead of time, so that it gives numbers even while a caller is being traced."""
    integers, flags = (jax.ShapeDtypeStruct((segments, _CHUNK), kind) for kind in (np.int32, bool))
    return jax.jit(_apply_rules).lower(integers, integers, *[flags] * 4).compile()


def _probe(far: np.ndarray, draws: np.ndarray, what: str) -> Any:
    """One result of the rules for draws [draw, 4n]: made, survived, worked, chosen."""
    age = np.where(far > 0, (1 << CONSTANT_BITS) << np.maximum(np.cumsum(far > 0) - 1, 0), 0)
    state = [np.repeat(rows[:, None], _CHUNK, axis=1).astype(np.int32) for rows in (far, age)]
    parts = []
    for start in range(0, len(draws), _CHUNK):  # a fixed size compiles once
        chunk = np.resize(draws[start : start + _CHUNK], (_CHUNK, draws.shape[1]))
        made, survived, worked, chosen = np.split(chunk.T > 0, 4)
        parts.append(_compiled_rules(len(far))(*state, made, survived, chosen, worked)[what])
    return jax.tree.map(lambda *rows: np.concatenate(rows, axis=-1).T[: len(draws)], *parts)


def _branch(draws: np.ndarray, part: int, rows: np.ndarray) -> np.ndarray:
    """Splits each draw into yes and no on its marked rows, [draw, n], of one part."""
    segments = rows.shape[1]
    for row in range(segments):
        split = rows[:, row]
        no = draws[split]
        no[:, part * segments + row] = 0
        draws[split, part * segments + row] = 1
        draws = np.concatenate([draws, no])
        rows = np.concatenate([rows, rows[split]])
    return draws


def _moves(layout: Layout, far: np.ndarray, stage: str) -> Moves:
    segments = layout.segments
    draws = np.full((1, 4 * segments), 2, np.int8)
    asked = far > 0 if stage == "discard" else np.zeros(segments, bool)
    if stage == "swap":
        asked = _probe(far, draws, "ready")[0]
    if stage in ("generate", "wait"):
        draws = _branch(draws, 0, _probe(far, draws, "free"))
        if layout.lossy:
            draws = _branch(draws, 1, np.tile(far > 0, (len(draws), 1)))
    draws = _branch(draws, 3, np.tile(asked, (len(draws), 1)))
    if layout.swaps_fail and stage == "wait":
        draws = _branch(draws, 2, _probe(far, draws, "ready_next"))
    if layout.swaps_fail and stage == "swap":
        draws = _branch(draws, 2, draws[:, 3 * segments :] == 1)
    links, delivered = _probe(far, draws, stage)
    refusals, option = np.unique(draws[:, 3 * segments :] == 0, axis=0, return_inverse=True)
    ends = np.column_stack([option, links.far, links.age, delivered])
    ends, outcome = np.unique(ends, axis=0, return_inverse=True)
    far_after, age_after = ends[:, 1 : segments + 1], ends[:, segments + 1 :]
    luck = draws[:, : 3 * segments]
    return Moves(asked, ~refusals & asked, ends[:, 0], far_after, age_after, luck, outcome)


class Shape(NamedTuple):
    far: np.ndarray
    moves: tuple[Moves, ...]  # one for each stage

    @property
    def links(self) -> int:
        return int(np.count_nonzero(self.far))

    @property
    def sizes(self) -> tuple[int, ...]:
        """Shapes with equal sizes share one dense block. Small blocks are merged by padding."""
        options = [len(moves.options) for moves in self.moves]
        outcomes = [int(np.bincount(moves.option).max() - 1).bit_length() for moves in self.moves]
        return (self.links, *options, *(outcomes if self.links > 1 else []))


@functools.lru_cache(maxsize=16)
def reachable_shapes(layout: Layout) -> list[list[Shape]]:
    """Every shape reachable from the empty chain, which comes first, grouped into blocks."""
    waiting = [np.zeros(layout.segments, np.int32)]
    seen, shapes = {0}, []
    with jax.enable_x64(False):
        while waiting:
            far = waiting.pop()
            shapes.append(Shape(far, tuple(_moves(layout, far, stage) for stage in layout.stages)))
            targets = np.concatenate([moves.far for moves in shapes[-1].moves])
            for code, target in zip(shape_code(targets.T).tolist(), targets, strict=True):
                if code not in seen:
                    seen.add(code)
                    waiting.append(target)
    shapes.sort(key=lambda shape: shape.sizes)
    return [list(block) for _, block in itertools.groupby(shapes, key=lambda shape: shape.sizes)]


def luck_chances(physics: Physics, luck: Any) -> Any:
    """The probability of each draw of `Moves.luck`."""
    ones = jnp.ones_like(physics.link_success)
    parts = (physics.link_success, physics.survival, physics.swap_success)
    yes = jnp.concatenate([ones if chance is None else ones * chance for chance in parts])[None]
    return jnp.where(luck == 1, yes, jnp.where(luck == 0, 1 - yes, 1)).prod(axis=1)
