"""The age bookkeeping against explicit density matrices, with no code in common."""

import math

import numpy as np
import pytest

from qrjax import Hardware
from qrjax.physics.objectives import pair_table
from qrjax.physics.steps import physics_of

pytestmark = pytest.mark.quick

ONE, X, Z = np.eye(2), np.array([[0, 1], [1, 0]]), np.diag([1, -1])
Y = 1j * X @ Z
BELL = np.array([1, 0, 0, 1]) / math.sqrt(2)


def pauli(rho, chances, qubit=0):
    lifted = [np.kron(op, ONE) if qubit == 0 else np.kron(ONE, op) for op in (ONE, X, Y, Z)]
    return sum(
        p * op @ rho @ op.conj().T
        for p, op in zip([1 - sum(chances), *chances], lifted, strict=True)
    )


def bell_measurement(left, right):
    """Measures the two inner qubits and corrects the last one, averaged over the outcomes."""
    joined = np.zeros((4, 4), complex)
    for op in (ONE, X, Y, Z):
        outcome = (np.kron(ONE, op) @ BELL).conj()[None]
        project = np.kron(np.kron(ONE, outcome), op)
        joined += project @ np.kron(left, right) @ project.conj().T
    return joined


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
    delivered = pauli(bell_measurement(joined, third), swap)
    expected = [
        sign * np.trace(delivered @ np.kron(op, op)).real for sign, op in ((1, X), (-1, Y), (1, Z))
    ]

    errors = {"memory_error": memory, "link_error": link, "swap_error": swap}
    hardware = Hardware(3, 20, coherence_ms, depolarizing_ms=depolarizing_ms, **errors)
    _, xx, yy, z_error, _ = pair_table(physics_of(hardware), [waits.sum()])[0]
    np.testing.assert_allclose([xx, yy, 1 - 2 * z_error], expected, rtol=1e-7, atol=1e-14)
