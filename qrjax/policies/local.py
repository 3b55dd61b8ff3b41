"""Policies that each node runs alone, on what it has heard."""

from __future__ import annotations

import abc

from qrjax.arrays import AgeRows, FlagRows, Rows
from qrjax.chain.layout import Layout
from qrjax.chain.local.heard import Heard, heard_of
from qrjax.chain.state import Links, State
from qrjax.errors import InputError
from qrjax.policies.base import Policy


class LocalPolicy(Policy):
    """It answers for each inner node, not for each link, and its clock is the node's timer."""

    @abc.abstractmethod
    def keep_qubit(self, heard: Heard) -> Rows:
        """The chance that each node keeps its qubit."""

    def next_timer(self, heard: Heard) -> AgeRows:
        """For each node, a time of storage before which it surely keeps, unless news arrives."""
        return heard.stored

    def keep(self, links: Links | State) -> Rows:
        return self.keep_qubit(heard_of(State.of(links)))

    def next_look(self, links: Links | State, acted: FlagRows) -> AgeRows:
        return self.next_timer(heard_of(State.of(links)))

    @property
    def listens(self) -> bool:
        return True

    def for_layout(self, layout: Layout) -> Policy:
        require_local(self, layout)
        return self.for_chain(layout.segments)


def require_local(policy: Policy, layout: Layout) -> None:
    if not layout.local:
        raise InputError(
            f"policy={policy!r} acts on what a node has heard: add env.knowledge=local and "
            "env.end_nodes=measure, on two segments or more."
        )
