"""All states up to an age cap, and the tables that say where each one leads."""

from __future__ import annotations

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import numpy as np

from qrjax.chain.numbering import Numbering, shape_code
from qrjax.chain.rules import Links
from qrjax.exact.shapes import CONSTANT_BITS, Layout, Shape, reachable_shapes


class Block(NamedTuple):
    """One stage from G shapes of M states each, with O options of K outcomes each."""

    target: Any  # [O, K, G, M], the next state's number
    delivered: Any | None  # [O, K, G, M], the delivered age or 0; None if there is never one
    asked: Any  # [n, G]
    options: Any  # [O, n, G]
    luck: Any  # [draw, 3n]
    slot: Any  # [draw], its outcome's place in [O, K, G]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Space:
    """State 0 is the empty chain. An age at the cap stands for that age or any greater."""

    states: Links  # [n, S]
    stages: tuple[tuple[Block, ...], ...]
    numbering: Numbering
    layout: Layout = dataclasses.field(metadata={"static": True})

    @property
    def cap(self) -> int:
        return self.numbering.cap

    @property
    def size(self) -> int:
        return int(self.states.far.shape[1])

    @property
    def oldest_delivery(self) -> int:
        return self.layout.segments * (self.cap + 1)


def _ages(links: int, cap: int) -> np.ndarray:
    """[links, cap^links], in the order of `Numbering`."""
    return np.indices((cap,) * links, np.int32).reshape(links, cap**links)[::-1] + 1


def _block(shapes: list[Shape], stage: int, numbering: Numbering) -> Block:
    cap, all_moves = numbering.cap, [shape.moves[stage] for shape in shapes]
    ages = _ages(shapes[0].links, cap)

    @functools.cache
    def decode(code: int) -> Any:
        parents = [rank for rank in range(len(ages)) if code >> (CONSTANT_BITS + rank) & 1]
        return sum(ages[rank] for rank in parents) + code % 2**CONSTANT_BITS

    outcomes = max(np.bincount(moves.option).max() for moves in all_moves)
    slots = (len(all_moves[0].options), outcomes, len(shapes))
    target = np.zeros((*slots, ages.shape[1]), np.int32)
    delivers = any(moves.age[:, -1].any() for moves in all_moves)
    delivered = np.zeros_like(target) if delivers else None
    slot_of_draw = []
    for member, moves in enumerate(all_moves):
        place = np.arange(len(moves.option)) - np.searchsorted(moves.option, moves.option)
        offsets = numbering.offsets[np.searchsorted(numbering.codes, shape_code(moves.far.T))]
        for option, outcome, offset, codes in zip(
            moves.option, place, offsets, moves.age.tolist(), strict=True
        ):
            numbers = target[option, outcome, member]
            numbers += offset
            for rank, code in enumerate(code for code in codes[:-1] if code):
                numbers += (np.minimum(decode(code), cap) - 1) * cap**rank
            if delivered is not None and codes[-1]:
                delivered[option, outcome, member] = decode(codes[-1])
        slot = np.ravel_multi_index((moves.option, place, member), slots)
        slot_of_draw.append(slot[moves.outcome])
    return Block(
        target,
        delivered,
        np.stack([moves.asked for moves in all_moves], axis=-1),
        np.stack([moves.options for moves in all_moves], axis=-1),
        np.concatenate([moves.luck for moves in all_moves]),
        np.concatenate(slot_of_draw).astype(np.int32),
    )


def _states(shape: Shape, cap: int) -> Links:
    ages = _ages(shape.links, cap)
    age = np.zeros((len(shape.far), ages.shape[1]), np.int32)
    age[shape.far > 0] = ages
    return Links(np.broadcast_to(shape.far[:, None].astype(np.int32), age.shape), age)


@functools.lru_cache(maxsize=2)  # a space can take gigabytes
def build_space(layout: Layout, cap: int) -> Space:
    """The space of a layout. It holds no hardware value, so one serves a whole sweep."""
    blocks = reachable_shapes(layout)
    shapes = [shape for block in blocks for shape in block]
    numbering = Numbering.of(np.stack([shape.far for shape in shapes]), cap)
    states = jax.tree.map(
        lambda *rows: np.concatenate(rows, axis=1), *(_states(shape, cap) for shape in shapes)
    )
    with jax.ensure_compile_time_eval():
        stages = tuple(
            tuple(jax.device_put(_block(block, stage, numbering)) for block in blocks)
            for stage in range(len(layout.stages))
        )
        return Space(jax.device_put(states), stages, numbering, layout)
