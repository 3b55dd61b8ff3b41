"""No node acts on luck whose news cannot have reached it, whatever it decides."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from qrjax import Hardware
from qrjax.chain.decisions import decisions_of
from qrjax.chain.layout import Layout
from qrjax.chain.local import news, places
from qrjax.chain.luck import draw_noise
from qrjax.chain.process import advance
from qrjax.chain.state import State
from qrjax.env.observations import columns_of, to_decision_rows
from qrjax.physics.conversion import physics_of
from tests.helpers import random_node_policy

LOSSY = {"p": 0.45, "coherence_steps": 200, "swap_success": 0.8, "loss_steps": 12}
CHAINS = {
    "one memory": Hardware(7, **LOSSY, knowledge="local", end_nodes="measure"),
    "everything": Hardware(
        5, **LOSSY, knowledge="local", memories=2, distillation=True, link_fidelity=0.95
    ),
}
SPAN, WALKS = 7, 1024  # steps that are watched after the luck differs
WHEN = 3 * SPAN
OBSERVED = 2  # beside 0 for an honest answer and 1 for a cheating one


def cheating_answer(policy, decision, state):
    """A ranking goes by true lengths, and the others read the messages of the next step."""
    if decision.name == "priority":
        length = state.far - state.near
        return jnp.concatenate([places.to_far(state, length), places.to_near(state, length)])
    left, right = (inbox.reshape(state.news.from_left.shape) for inbox in news.received(state))
    early = state.news._replace(from_left=left, from_right=right)
    return policy.answer(decision, dataclasses.replace(state, news=early))


def observed(state, decision):
    """A number for each of the decision's rows, which changes with any column of the row."""
    columns = columns_of(state, [decision]).values()
    mixed = sum(np.pi**0.5 * (at + 1) * column for at, column in enumerate(columns))
    return to_decision_rows(decision, mixed, state)


def deciders(layout, decision):
    """For each row, the nodes that must both know what it is decided by."""
    if decision.name == "distil":
        return layout.near, layout.near + 1
    return (np.tile(layout.side_nodes, 2) if decision.name == "priority" else layout.qubit_nodes,)


@pytest.mark.parametrize("name", ["one memory", pytest.param("everything", marks=pytest.mark.slow)])
def test_luck_outside_a_nodes_light_cone_never_changes_what_it_does(name):
    physics, policy = physics_of(CHAINS[name]), random_node_policy(0, CHAINS[name])
    layout, decisions = Layout.of(physics), decisions_of(physics, policy)

    @jax.jit
    def span_of(state, noise):
        def one_step(state, noise):
            now = advance(state, noise, policy, physics)
            # What `Env` shows is held to the same cone as an honest answer.
            shown = {
                (decision.name, OBSERVED): observed(now.seen_for(decision), decision)
                for decision in decisions
            }
            return now.after, shown | {
                (decision.name, cheats): ask(decision, seen) * decision.asked(seen)
                for decision in decisions
                for seen in [now.seen_for(decision)]
                for cheats, ask in enumerate(
                    [policy.answer, lambda *asked: cheating_answer(policy, *asked)]
                )
            }

        return jax.lax.scan(one_step, state, noise)

    def part(noise, first):
        return jax.tree.map(lambda steps: steps[first : first + SPAN], noise)

    draw_all = jax.jit(
        lambda draw: draw_noise(np.zeros(2, np.uint32), draw, physics, WHEN + SPAN, (WALKS,))
    )

    def luck(draw):
        noise = jax.tree.map(np.array, draw_all(draw))
        # A measuring end tries in whichever of its rows is free.
        rows = np.arange(layout.rows) * (np.arange(layout.rows) > layout.spare)
        return noise._replace(making=noise.making[:, rows])

    # For each kind of luck: the node of each row, and whether the next node sees it as soon.
    sources = {"making": (layout.near, 1), "worked": (layout.near, 0)}
    sources |= dict.fromkeys(("losing", "keep"), (layout.qubit_nodes, 0))
    if layout.distils:
        sources |= {"use": (layout.qubit_nodes, 0), "distil": (layout.near, 1)}
        sources["distilling"] = (layout.near, 1)
    usual, other = luck(0), luck(1)
    state = State.empty(layout, WALKS)
    for first in range(0, WHEN, SPAN):
        state = span_of(state, part(usual, first))[0]

    def answers(noise):
        return jax.device_get(span_of(state, part(noise, WHEN))[1])

    before = answers(usual)
    leaks, felt = dict.fromkeys(before, 0), dict.fromkeys(before, 0)
    for kind, (nodes, next_too) in sources.items():
        for source in range(1, layout.segments):
            changed, rows = jax.tree.map(np.copy, usual), np.flatnonzero(nodes == source)
            ours, theirs = ({**noise._asdict(), **noise.coins}[kind] for noise in (changed, other))
            ours[WHEN, rows] = theirs[WHEN, rows]
            after = answers(changed)
            for decision in decisions:
                distances = [
                    np.minimum(abs(at - source), abs(at - source - next_too))
                    for at in deciders(layout, decision)
                ]
                # The outcome of a round reaches even its own nodes a step late.
                delay = np.maximum(distance := np.max(distances, axis=0), kind == "distilling")
                lag = np.arange(SPAN)[:, None] - delay
                for key in ((decision.name, kind) for kind in (0, 1, OBSERVED)):
                    differs = np.any(after[key] != before[key], axis=2)
                    leaks[key] += differs[lag < 0].sum()
                    felt[key] += differs[(lag == 0) & (distance > 1)].sum()
    assert {key: count > 0 for key, count in leaks.items()} == {key: key[1] == 1 for key in leaks}
    assert all(felt.values())
