"""The age bookkeeping against explicit density matrices, with no code in common."""

import math

import numpy as np
import pytest

from qrjax import Cutoff, Hardware, exact_rate
from qrjax.physics.conversion import physics_of
from qrjax.physics.pairs import pair_table

pytestmark = pytest.mark.quick

ONE, X, Z = np.eye(2), np.array([[0, 1], [1, 0]]), np.diag([1, -1])
Y = 1j * X @ Z
BELL = np.array([1, 0, 0, 1]) / math.sqrt(2)


def channel(rho, kraus, qubit):
    lifted = [np.kron(op, ONE) if qubit == 0 else np.kron(ONE, op) for op in kraus]
    return sum(op @ rho @ op.conj().T for op in lifted)


def pauli(rho, chances, qubit=0):
    weights = np.sqrt([1 - sum(chances), *chances])
    return channel(rho, [w * op for w, op in zip(weights, (ONE, X, Y, Z), strict=True)], qubit)


def werner(rho, fidelity):
    return pauli(rho, [(1 - fidelity) / 3] * 3)


def relaxed(rho, qubit, time, t1, t2):
    """Amplitude damping, twirled over the Paulis, and the pure dephasing that makes up T2."""
    decay = 1 - math.exp(-time / t1)
    damping = [np.diag([1, math.sqrt(1 - decay)]), np.array([[0, math.sqrt(decay)], [0, 0]])]
    rho = channel(rho, [op @ k @ op / 2 for op in (ONE, X, Y, Z) for k in damping], qubit)
    return pauli(rho, [0, 0, (1 - math.exp(-time * (1 / t2 - 1 / (2 * t1)))) / 2], qubit)


def bell_measurement(left, right):
    """Measures the two inner qubits and corrects the last one, averaged over the outcomes."""
    joined = np.zeros((4, 4), complex)
    for op in (ONE, X, Y, Z):
        outcome = (np.kron(ONE, op) @ BELL).conj()[None]
        project = np.kron(np.kron(ONE, outcome), op)
        joined += project @ np.kron(left, right) @ project.conj().T
    return joined


def correlations(rho):
    return [sign * np.trace(rho @ np.kron(op, op)).real for sign, op in ((1, X), (-1, Y), (1, Z))]


@pytest.mark.parametrize("largest", [0.02, 0.33])  # large errors make correlations negative
@pytest.mark.parametrize("seed", range(4))
def test_age_fixes_the_delivered_state(seed, largest):
    rng = np.random.default_rng(seed)
    memory, link, swap = rng.uniform(0.6 * largest, largest, (3, 3))
    step_ms, coherence_ms, depolarizing_ms = 0.1, 2.0, 7.0

    def store(rho, steps):
        for _ in range(steps):
            flip = (1 - math.exp(-step_ms / (2 * coherence_ms))) / 2
            rho = pauli(pauli(rho, [0, 0, flip], 0), [0, 0, flip], 1)
            kept = math.exp(-step_ms / depolarizing_ms)
            rho = pauli(kept * rho + (1 - kept) * np.eye(4) / 4, memory)
        return rho

    waits = rng.integers(1, 3, 4)
    first, second, third = (store(pauli(np.outer(BELL, BELL), link), wait) for wait in waits[:3])
    joined = store(pauli(bell_measurement(first, second), swap), waits[3])
    expected = correlations(pauli(bell_measurement(joined, third), swap))

    errors = {"memory_error": memory, "link_error": link, "swap_error": swap}
    hardware = Hardware(3, 20, coherence_ms, depolarizing_ms=depolarizing_ms, **errors)
    _, xx, yy, z_error, _ = pair_table(physics_of(hardware), [waits.sum()])[0]
    np.testing.assert_allclose([xx, yy, 1 - 2 * z_error], expected, rtol=1e-7, atol=1e-14)


@pytest.mark.parametrize("ends", ["store", "measure"])
@pytest.mark.parametrize("seed", range(3))
def test_a_datasheet_gives_the_mean_state_of_every_history(seed, ends):
    """One repeater with no cut-off: either link waits for the other, for any number of steps."""
    rng, step_ms, p = np.random.default_rng(seed), 0.5, (0.6, 0.7)
    t2, links, swap = rng.uniform(3, 9, 3), rng.uniform(0.9, 1, 2), rng.uniform(0.9, 1)
    storing = range(3) if ends == "store" else [1]
    t1 = rng.uniform(0.5, 4, 3) * t2

    def stored(segment, steps):
        rho = werner(np.outer(BELL, BELL), links[segment])
        for node in {segment, segment + 1} & set(storing):
            rho = relaxed(rho, node - segment, steps * step_ms, t1[node], t2[node])
        return rho

    mean = 0
    for lead in range(-25, 26):  # of the first link over the second
        chance = p[0] * p[1] * (1 - p[lead > 0]) ** abs(lead) / (1 - (1 - p[0]) * (1 - p[1]))
        joined = bell_measurement(stored(0, 1 + max(lead, 0)), stored(1, 1 + max(-lead, 0)))
        mean = mean + chance * werner(joined, swap)

    keys = {"t2_ms": t2, "t1_ms": t1, "link_fidelity": links, "swap_fidelity": [swap]}
    rate = exact_rate(Hardware(p=p, attempt_ms=step_ms, end_nodes=ends, **keys), Cutoff())
    np.testing.assert_allclose([rate.xx, rate.yy, rate.zz], correlations(mean), rtol=1e-8)
    assert rate.fidelity == pytest.approx((BELL @ mean @ BELL).real)
