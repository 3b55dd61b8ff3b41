"""Policies, each written once for the plain simulator and once as a user gives it to qrjax."""

import dataclasses
import math

import jax.numpy as jnp
import numpy as np

from qrjax import Cutoff, Policy, Thresholds


@dataclasses.dataclass
class ByLength:
    """One cut-off for each length from 1."""

    cutoffs: list
    is_mirror_symmetric = True

    def limit(self, link, links):
        return self.cutoffs[link.far - link.near - 1]

    def swaps(self, node, left, right):
        return True

    def uses(self, link):
        return True

    def offers(self, link, node):
        return True

    def marks(self, link):
        return False

    def policy(self):
        return Cutoff(
            self.cutoffs if len(set(self.cutoffs)) > 1 else max(self.cutoffs, default=math.inf)
        )


@dataclasses.dataclass
class Function(ByLength):
    """The same as a bare function, which states no horizon and lets no step be skipped."""

    def policy(self):
        limits = jnp.array([1, *self.cutoffs, 1]) * (1 - 1e-6)
        return lambda links: links.age < limits[jnp.maximum(links.far - links.near, 0)]


@dataclasses.dataclass
class Sociable(ByLength):
    """A user's class, which keeps a link twice as long while another stands."""

    def limit(self, link, links):
        return super().limit(link, links) * min(len(links), 2)

    def policy(self):
        cutoffs = jnp.array([1, *self.cutoffs, 1]) * (1 - 1e-6)

        def limits(links):
            company = jnp.clip((links.far > 0).sum(axis=0, keepdims=True), 1, 2)
            return cutoffs[jnp.maximum(links.far - links.near, 0)] * company

        class Own(Policy):
            horizon = 2 * max(self.cutoffs)

            def keep(self, links):
                return links.age < limits(links)

            def next_look(self, links, acted):
                return jnp.where(acted, links.age, limits(links))

        return Own()


@dataclasses.dataclass
class Doubling(ByLength):
    """As an entry of result.json gives it."""

    is_mirror_symmetric = False

    def swaps(self, node, left, right):
        span = node & -node
        lengths = (left.far - left.near, right.far - right.near)
        return lengths == (span, min(span, len(self.cutoffs) + 1 - node))

    def policy(self):
        return {"rule": "doubling", "cutoffs": self.cutoffs}


@dataclasses.dataclass
class Timers(ByLength):
    """The cut-offs are for a link to the left of each node. The right is their mirror image."""

    def timer(self, node, faces_right, reach):
        return self.cutoffs[-node if faces_right else node - 1]

    def holds(self, qubit):
        return False

    def marks_qubit(self, qubit):
        return False

    def policy(self):
        return Cutoff.by_node(self.cutoffs)


@dataclasses.dataclass
class ByReach(Timers):
    def timer(self, node, faces_right, reach):
        return self.cutoffs[reach - 1]

    def policy(self):
        return Cutoff.by_reach(self.cutoffs)


@dataclasses.dataclass
class Nested(ByReach):
    doubling, is_mirror_symmetric = True, False

    def policy(self):
        return Thresholds([*self.cutoffs, 1], doubling=True)


@dataclasses.dataclass
class Queued(ByReach):
    """As on a node's sheet, where each qubit that is ahead takes some steps off a timer."""

    queue: float
    order = "most time left"

    def policy(self):
        inner = len(self.cutoffs)
        timers = np.tile(self.cutoffs, (2, inner, 1)).tolist()
        more = {"ranking": [self.order] * inner, "queue_steps": [[self.queue] * inner] * 2}
        return {"rule": "node_sheet", "timers": timers, **more}


@dataclasses.dataclass
class OwnByReach(ByReach):
    """As a user's class, which hears every message and lets no step be skipped."""

    def policy(self):
        timers = jnp.array([1, *self.cutoffs])

        class Own:
            def keep_qubit(self, heard):
                return heard.stored < timers[heard.link[0].astype(int)]

        return Own()


@dataclasses.dataclass
class Graded(ByLength):
    """The threshold rule. Its lists also have the length n."""

    use_above: list
    distil_below: list
    doubling: bool
    once: tuple = ()  # the lengths with exactly one round
    is_mirror_symmetric = False

    def uses(self, link):
        if link.far - link.near in self.once:
            return link.is_distilled
        return link.grade >= self.use_above[link.far - link.near - 1]

    def offers(self, link, node):
        span = node & -node if link.far == node else min(node & -node, len(self.cutoffs) - node)
        return not self.doubling or link.far - link.near == span

    def marks(self, link):
        if link.far - link.near in self.once:
            return not link.is_distilled
        return link.grade < self.distil_below[link.far - link.near - 1]

    def policy(self):
        once = np.isin(np.arange(len(self.cutoffs)) + 1, self.once)
        levels = (np.where(once, 0, levels) for levels in (self.use_above, self.distil_below))
        return Thresholds(self.cutoffs, *levels, self.doubling, once)


@dataclasses.dataclass
class GradedAtNodes(Graded):
    """The same with local knowledge, where only neighbours distil."""

    @property
    def is_mirror_symmetric(self):
        return not self.doubling

    def timer(self, node, faces_right, reach):
        return self.cutoffs[reach - 1]

    def holds(self, qubit):
        return not qubit.distilled if 1 in self.once else qubit.grade < self.use_above[0]

    def marks_qubit(self, qubit):
        return not qubit.distilled if 1 in self.once else qubit.grade < self.distil_below[0]


@dataclasses.dataclass
class BetweenEquals(GradedAtNodes):
    between_equals = True

    def policy(self):
        n = len(self.cutoffs)
        levels = {"use_above": self.use_above[:1] * n, "distil_below": self.distil_below[:1] * n}
        timers = np.tile(self.cutoffs[:-1], (2, n - 1, 1)).tolist()
        return {"rule": "node_sheet", "timers": timers, "between_equals": [1] * n, **levels}
