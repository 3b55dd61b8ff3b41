"""The differential check's chains, with more of those on which a search can go wrong."""

import numpy as np

from qrjax.physics.open_keys import PAPERS
from tests.differential.cases import draw_case

_OF_OTHER_LINKS = (
    *("efficiency", "bright_state", "dark_count", "dark_count_hz", "window_ns"),
    "measured_fidelity",  # which holds for one α
)


def _with_open_bright_state(env, rng):
    """Single clicks with about as many links, whose α is left to qrjax."""
    photons = env.get("efficiency", env.get("photon_efficiency"))
    env = {name: value for name, value in env.items() if name not in _OF_OTHER_LINKS}
    arm = photons * 10 ** (-np.max(env["segment_km"]) / 100)
    dark = float(f"{arm * 10 ** rng.uniform(-6, -2.5):.3g}")
    return env | {"herald": "single_click", "photon_efficiency": photons, "dark_count": dark}


def draw_chain(seed):
    """Its `env.` keys and its goal. A quarter have links too poor for a key, or nearly so.

    A quarter have the paper's values for the keys that they did not draw.
    """
    case, rng = draw_case(seed), np.random.default_rng([seed, 3])
    env = dict(case.env)
    if not {"p", "link_rate_hz"} & set(env) and (
        env.get("herald") == "single_click" or rng.random() < 0.4
    ):
        env = _with_open_bright_state(env, rng)
    if rng.random() < 0.25:
        env = {name: env[name] for name in env if name not in ("link_error", "measured_fidelity")}
        env["link_fidelity"] = round(1 - rng.uniform(0.13, 0.26) / env["segments"], 4)
    if np.random.default_rng([seed, 5]).random() < 0.25:
        env = PAPERS | {"ages": None} | env
    return env, case.goal


def on_a_bare_fibre(env):
    """The same parts, all alike, along the same distance. None if the chain has no fibre."""
    if "p" in env or "segment_km" not in env:
        return None
    alike = {
        name: value if name.endswith("_error") or not isinstance(value, list) else min(value)
        for name, value in env.items()
        if name not in ("segment_km", "station_km", "station_loss_share", "memory_error")
    }
    if "t1_ms" in alike:
        alike["t1_ms"] = float(np.max(env["t1_ms"]))
    return alike | {"total_km": float(np.sum(env["segment_km"] * np.ones(env["segments"])))}
