"""The points and the printed figures of Reiß and van Loock, arXiv:2207.09930."""

from __future__ import annotations

from qrjax import Hardware

POINTS = [f"L{km}_tau{ms}" for km in (20, 35, 50, 70) for ms in (0.1, 1, 10, 100)] + ["p0.1_nu0.08"]
# The agent's rate over no cut-off and over the benchmark, then its rate in bits per second.
MATCHED = {
    "L20_tau0.1": ("18.0 ± 0.2", "0.984 ± 0.006"),
    "L20_tau10": ("1.001 ± 0.002", "0.997 ± 0.002"),
    "L35_tau10": ("1.014 ± 0.004", "1.001 ± 0.004"),
    "L50_tau100": ("0.996 ± 0.003", "0.984 ± 0.003"),
}
SURPASSED = {
    "L20_tau1": ("1.172 ± 0.004", "1.068 ± 0.003", "350 ± 8"),
    "L35_tau1": ("2.67 ± 0.03", "1.31 ± 0.01", "15.1 ± 0.7"),
    "L50_tau1": ("12.3 ± 0.1", "1.382 ± 0.009", "0.51 ± 0.01"),
    "L50_tau10": ("1.180 ± 0.003", "1.024 ± 0.002", "50.3 ± 0.8"),
    "p0.1_nu0.08": ("6.45 ± 0.04", "1.218 ± 0.005", "1.43 ± 0.04"),
}
TRAINED = [*SURPASSED, *MATCHED]
# From Simon Reiß's training log at L20_tau1: bits per second, in blocks of 50 epochs.
LOGGED = (258.4, 306.3, 318.0)


def title(name: str) -> str:
    chain = Hardware.preset(name)
    return f"{chain.segment_km:.3g} km, τc = {chain.coherence_ms:.3g} ms"
