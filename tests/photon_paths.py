"""A heralded try, by adding the amplitudes of every photon path. It shares no code with qrjax.

A mode is (place, time bin, shape). The second node's photon has the first one's shape with the
amplitude √V. Detectors see neither the shape nor the number of photons.
"""

import itertools
import math
from collections import defaultdict

import numpy as np

X, Y, Z = np.array([[0, 1], [1, 0]]), np.array([[0, -1j], [1j, 0]]), np.diag([1, -1])


def _paths(node, time, arms, visibility, phase):
    arm = arms[node]
    shapes = [(0, 1)] if node == 0 else [(0, visibility**0.5), (1, (1 - visibility) ** 0.5)]
    turn = np.exp(1j * phase * node) * math.sqrt(arm / 2)
    for shape, size in shapes:
        yield ("plus", time, shape), size * turn
        yield ("minus", time, shape), size * turn * (-1) ** node
        yield (f"lost {node}", time, shape), size * math.sqrt(1 - arm)


def _spins_by_outcome(emitted, weights, *optics):
    """For each way that the photons can end, the two spins' unnormalised state."""
    by_modes = defaultdict(lambda: np.zeros(4, complex))
    for spins in itertools.product((0, 1), repeat=2):
        photons = [
            list(_paths(node, emitted[spin], *optics))
            for node, spin in enumerate(spins)
            if emitted[spin] is not None
        ]
        for paths in itertools.product(*photons):
            modes = tuple(sorted(mode for mode, _ in paths))
            together = math.sqrt(2) if len(set(modes)) < len(modes) else 1
            size = together * math.prod(amplitudes for _, amplitudes in paths)
            by_modes[modes][2 * spins[0] + spins[1]] += (
                size * weights[0][spins[0]] * weights[1][spins[1]]
            )
    return by_modes


def counted(herald, arm, dark, visibility, bright=0.5, phase_noise=0.0):
    """The chance of a herald, and (xx, yy, zz) after the correction that its pattern asks for.

    `arm` may be a pair. `bright` is then for the lossier, and the other node matches its photons.
    """
    arm = np.ones(2) * arm
    odds = bright / (1 - bright) * (arm.min() / arm if herald == "single_click" else np.ones(2))
    times = (0,) if herald == "single_click" else (0, 1)
    emitted = (None, 0) if herald == "single_click" else (0, 1)
    weights, state = np.sqrt([1 / (1 + odds), odds / (1 + odds)]).T, np.zeros((4, 4), complex)
    phases, shares = np.polynomial.hermite_e.hermegauss(12)
    for phase, share in zip(phase_noise * phases, shares / shares.sum(), strict=True):
        for modes, spins in _spins_by_outcome(emitted, weights, arm, visibility, phase).items():
            lit = {mode[:2] for mode in modes}
            for pattern in itertools.product(("plus", "minus"), repeat=len(times)):
                chance = 1.0
                for place, time in itertools.product(("plus", "minus"), times):
                    clicks = 1 if (place, time) in lit else dark
                    chance *= clicks if pattern[time] == place else 1 - clicks
                mended = np.kron(Z, np.eye(2)) @ spins if pattern.count("minus") % 2 else spins
                state += share * chance * np.outer(mended, mended.conj())
    chance = state.trace().real
    xx, yy, zz = (np.trace(state @ np.kron(pauli, pauli)).real / chance for pauli in (X, Y, Z))
    return chance, np.array([xx, yy, -zz])
