"""Puts chosen states to a policy, to test the paper's observations on it."""

from __future__ import annotations

import itertools
from typing import Any

import numpy as np

from qrjax.chain.rules import Links
from qrjax.policies.base import Policy, keep_chances
from qrjax.study.census import Census, Link

_CHUNK = 1024
_NEIGHBOUR_LENGTH = 3


class Habits:
    """A policy's behaviour for ages up to `oldest`."""

    def __init__(self, policy: Policy, segments: int, oldest: int) -> None:
        self.policy, self.segments, self.oldest = policy, segments, oldest
        links = itertools.combinations(range(segments + 1), 2)
        self.alone = {link: self.drop_age(link) for link in links if link != (0, segments)}

    def _keep(self, links: Links) -> np.ndarray:
        count = links.far.shape[1]
        padded = [np.pad(rows, ((0, 0), (0, -count % _CHUNK))).astype(np.int32) for rows in links]
        chunks = zip(
            *(np.split(rows, rows.shape[1] // _CHUNK, axis=1) for rows in padded), strict=True
        )
        answers = [np.asarray(keep_chances(self.policy, Links(*chunk)), float) for chunk in chunks]
        return np.concatenate(answers, axis=1)[:, :count]

    def keep_chances(self, ages: dict[Link, Any]) -> list[np.ndarray]:
        """For each given link, its chance of being kept, over the broadcast of their ages."""
        grids = np.broadcast_arrays(*ages.values())
        far, age = np.zeros((2, self.segments, grids[0].size), np.int32)
        for (left, right), grid in zip(ages, grids, strict=True):
            far[left], age[left] = right, grid.ravel()
        chances = self._keep(Links(far, age))
        return [chances[left].reshape(grids[0].shape) for left, _ in ages]

    def drop_age(self, link: Link, beside: Link | None = None) -> int | None:
        """The first age at which the link is more likely dropped than kept; None if there is none.

        The link `beside` it is as young as a link of its length can be.
        """
        ages = np.arange(link[1] - link[0], max(self.oldest, self.segments) + 1)
        others = {beside: beside[1] - beside[0]} if beside else {}
        dropped = self.keep_chances({link: ages, **others})[0] < 0.5
        return int(ages[dropped.argmax()]) if dropped.any() else None

    def _mean(self, ages: list[int | None]) -> float:
        """A link never dropped counts as dropped just past the oldest age."""
        return float(np.mean([age or self.oldest + 1 for age in ages]))

    def _compare(self, cases: list[tuple[Link, Link]], sign: int) -> dict[str, Any]:
        if not cases:
            return {"holds": None}
        alone = self._mean([self.alone[link] for link, _ in cases])
        together = self._mean([self.drop_age(*case) for case in cases])
        return {"holds": sign * (together - alone) > 0, "alone": alone, "together": together}

    def observations(self, census: Census) -> dict[str, dict[str, Any]]:
        """Each observation with its evidence. `holds` is None on a chain too short to say."""
        segments = self.segments
        by_length = [
            self._mean([age for (left, right), age in self.alone.items() if right - left == length])
            for length in range(1, segments)
        ]
        rising = (
            bool(np.polyfit(range(len(by_length)), by_length, 1)[0] > 1e-9)
            if segments > 2
            else None
        )
        short = [link for link in self.alone if link[1] - link[0] <= _NEIGHBOUR_LENGTH]
        apart = [
            (first, second) for first in short for second in short if second[0] == first[1] + 1
        ]
        nested = [((i + 1, i + 2), (i, i + 3)) for i in range(segments - 2) if segments > 3]
        return {
            "long_links_kept_longer": {"holds": rising, "drop_age_by_length": by_length},
            "neighbour_extends_life": self._compare(apart + [pair[::-1] for pair in apart], 1),
            "inner_link_goes_early": self._compare(nested, -1),
            "mirror_asymmetry": {"share_of_decisions": self._asymmetry(census)},
        }

    def _asymmetry(self, census: Census) -> float:
        """The mean gap between a link's keep chance and its mirror image's, over the visits."""
        far, age = census.links
        node, entry = np.nonzero(far)
        image = self.segments - far[node, entry]
        mirrored = Links(np.zeros_like(far), np.zeros_like(age))
        mirrored.far[image, entry] = self.segments - node
        mirrored.age[image, entry] = age[node, entry]
        gaps = np.abs(self._keep(census.links)[node, entry] - self._keep(mirrored)[image, entry])
        return float(np.average(gaps, weights=census.times[entry])) if len(gaps) else 0.0
