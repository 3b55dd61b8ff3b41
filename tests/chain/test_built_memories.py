"""Read-out that fades, time to reset, and unequal numbers of memories."""

import numpy as np
import pytest

import qrjax
from qrjax import Hardware, InputError, sampled_rate
from qrjax.commands.request import Request, read_request
from qrjax.networks.terrain import terrain_of
from qrjax.physics.conversion import physics_of
from qrjax.physics.fibre import direct_link
from qrjax.physics.flaws import flawed_keys, with_perfect_memories
from qrjax.study.designing.targets import required
from qrjax.study.placing.route import Route
from qrjax.study.scoring.scorer import Scorer
from tests.helpers import agrees, built_memories, sites_of

TWO_LINKS = Hardware(2, p=0.3, coherence_steps=np.inf, end_nodes="measure")
WAIT = (3 - 2 * 0.3) / (0.3 * (2 - 0.3))


@pytest.mark.parametrize("knowledge", ["global", pytest.param("local", marks=pytest.mark.slow)])
@pytest.mark.parametrize(
    "row", [1, 2, *(pytest.param(at, marks=pytest.mark.slow) for at in (0, 3))]
)
def test_the_references_rows(row, knowledge):
    chain, rule, truth = built_memories(row, knowledge)
    assert agrees(sampled_rate(chain, rule, steps=2**20, chains=512), *truth)


@pytest.mark.parametrize(("reset", "whole"), [(1.2, 2), (3, 3), (500, 500)])
def test_a_reset_adds_its_steps_to_the_wait(reset, whole):
    rate = sampled_rate(TWO_LINKS.replace(reset_steps=reset), np.inf, steps=2**21)
    assert agrees(rate, 1 / (WAIT + whole))


def test_nearly_certain_links_do_not_keep_the_sampled_chains_in_step():
    chain = TWO_LINKS.replace(p=0.99, reset_steps=6)
    rate = sampled_rate(chain, np.inf, steps=2**21)
    assert agrees(rate, 1 / ((3 - 2 * 0.99) / (0.99 * 1.01) + 6))


def test_a_swap_fails_if_the_qubit_that_waited_has_faded():
    kept = 0.7 * np.exp(-1 / 4)
    works = 0.3 / (2 - 0.3) * (1 + 2 * kept / (1 - kept))
    chain = TWO_LINKS.replace(retrieval_steps=4)
    assert agrees(sampled_rate(chain, np.inf, steps=2**21), works / WAIT)
    slope = {
        row["parameter"]: row for row in qrjax.sensitivities(chain, np.inf, steps=2**18).rows()
    }
    truth = 2 * kept / 4 / (1 - kept**2)
    assert abs(slope["retrieval_steps"]["value"] - truth) < slope["retrieval_steps"]["error"] < 0.05


def test_no_policy_is_shown_what_has_faded():
    shown = []

    def keep(links):
        shown.append(getattr(links, "faded", None))
        return links.age < 5

    sampled_rate(TWO_LINKS.replace(retrieval_steps=4), keep, steps=2**14, chains=256)
    assert shown and all(flags is None for flags in shown)


@pytest.mark.slow
def test_design_finds_the_node_that_lacks_a_memory_and_the_reset_that_a_target_allows():
    chain = Hardware(3, p=0.3, coherence_steps=200, memories=[3, 3, 1, 3], reset_steps=5)
    slopes = qrjax.sensitivities(chain, steps=2**18)
    assert slopes.one_more_memory.node == 2 and slopes.one_more_memory.change.gain > 0.3
    assert "reset_steps" in [halving.key for halving in slopes.halvings]
    assert "reset_steps" not in [row["parameter"] for row in slopes.rows()]
    slow = TWO_LINKS.replace(reset_steps=7)
    need = required(Scorer(slow, steps=2**18), ["reset_steps"], 1 / (WAIT + 3.5), True).best
    assert need.reached and need.hardware.reset_steps == 3


@pytest.mark.quick
@pytest.mark.parametrize(
    "keys", [{"retrieval_steps": 9}, {"reset_steps": 2}, {"memories": [1, 2, 1]}]
)
def test_the_solver_refuses_them_by_name(keys):
    with pytest.raises(InputError, match=f"env.{next(iter(keys))}.* is beyond the solver"):
        qrjax.solve_optimum(TWO_LINKS.replace(**keys))


@pytest.mark.quick
def test_the_keys_in_milliseconds_and_at_ends_that_measure():
    keys = {"reset_ms": [9, 0.3, 0.31, 9], "retrieval_ms": [1, 2, 4, 1], "memories": [9, 2, 3, 1]}
    chain = Hardware(3, 20, 1, end_nodes="measure", reset_break_even=0, **keys)
    physics = physics_of(chain)
    assert physics.reset_steps.tolist() == [0, 3, 4, 0]
    assert physics.qubit_fading == pytest.approx([0, 0.05, 0.025, 0])
    assert physics.segment_memories.tolist() == [2, 2, 3] and physics.memories == 3
    assert direct_link(chain).tries_per_second == pytest.approx(3e4)
    assert {"reset_ms", "retrieval_ms"} < set(flawed_keys(chain))
    perfect = physics_of(with_perfect_memories(chain))
    assert perfect.reset_steps is perfect.qubit_fading is None
    assert Hardware(2, 20, 1, reset_ms=0, retrieval_ms="off") == Hardware(2, 20, 1)


@pytest.mark.quick
def test_a_route_gives_keys_by_site(tmp_path):
    rows = ["Name,span_km,T2 (s),Memories,Reset (µs)", "A,,,1,", "B,10,0.5,4,20", "C,20,,2,30"]
    (path := tmp_path / "route.csv").write_text("\n".join([*rows, "D,5,2,1,"]), encoding="utf-8")
    sites, datasheet = sites_of(path), {"t2_ms": 7, "end_nodes": "measure"}
    chain = Route.of(Hardware(**datasheet | sites.env_keys(datasheet)), sites).chain_through([2])
    assert (chain.t2_ms, chain.memories, chain.reset_ms[1]) == ((7, 7, 2000), (1, 2, 1), 0.03)
    with pytest.raises(InputError, match=r"T2 \(s\) is empty for C"):
        sites.env_keys({"end_nodes": "measure"})
    for heading, cell, mend in (("T2", 5, "has no unit"), ("memories", 1.5, "a whole number")):
        path.write_text(f"name,span_km,{heading}\nA,,1\nB,9,{cell}\n")
        with pytest.raises(InputError, match=mend):
            sites_of(path)


@pytest.mark.quick
@pytest.mark.parametrize("key", ["reset_steps", "retrieval_steps", "memories"])
def test_a_network_can_tell_unequal_nodes_apart(key):
    def terrain(values):
        return terrain_of(physics_of(Hardware(3, p=0.3, coherence_steps=99, **{key: values})))

    assert not terrain([2, 2, 2, 2]).round(6).any()
    assert terrain([2, 3, 9, 2])[4, 1, 2] != terrain([2, 3, 9, 2])[7, 1, 2]


def test_segments_that_no_link_holds_in_step_drift_apart():
    def rate(reset):
        chain = Hardware(2, p=0.3, coherence_steps=1e9, reset_steps=reset)
        return qrjax.sampled_rate(chain, 1, steps=1e6, chains=512)

    slow = rate(200)
    assert abs(slow.raw_rate - 1 / (200 + 1 / 0.3) ** 2) < slow.raw_error
    assert rate(10**5).key_rate is None and "to settle" in rate(10**5).note


@pytest.mark.quick
def test_a_key_on_the_command_line_fills_only_the_empty_cells(tmp_path):
    (path := tmp_path / "route.csv").write_text("name,span_km,reset_ms\nA,,\nB,9,6\nC,9,\n")
    keys = {"route": str(path), "env.t2_ms": 5, "env.reset_ms": 0.5}
    request = Request("place", keys, frozenset(keys), tmp_path)
    assert read_request(request).hardware.reset_ms == (0.5, 6, 0.5)
