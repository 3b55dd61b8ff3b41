"""The networks of formats 1 and 2, as the one shared network that has taken their place.

They had the same features and layers. But one layer held the outputs of all heads, and a rule for
distillation lay among the weights.
"""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from qrjax.policies.thresholds import LISTS
from qrjax.runs.files import Json

_FLAGS_OF_KIND = {
    "shared": (),
    "pooled": ("ranks",),
    "distilling": ("ranks", "distils"),
    "node": ("listens",),
}


def _as_shared(
    arrays: Mapping[str, np.ndarray], actor: str, between: str, segments: int
) -> dict[str, np.ndarray]:
    """Names are paths with `between` between their parts. Arrays may have a first axis of seeds."""
    arrays = dict(arrays)

    def path(*parts: str) -> str:
        return between.join(parts)

    for part, axis in (("kernel", -2), ("bias", -1)):
        if (outputs := arrays.pop(path(actor, "output", part), None)) is not None:
            by_head = np.split(outputs, outputs.shape[axis], axis)
            for head, weights in zip(("keep", "swap"), by_head, strict=False):
                arrays[path(actor, f"{head}_output", part)] = weights
    if (lists := arrays.pop(path(actor, "rule", "kernel"), None)) is not None:
        arrays |= {path("rule", name): lists[..., at, :segments] for at, name in enumerate(LISTS)}
        arrays[path("rule", "doubling")] = arrays.pop(path(actor, "rule", "bias"))[..., 0]
    return arrays


def current_network(
    header: Json, arrays: dict[str, np.ndarray], segments: int
) -> tuple[Json, dict[str, np.ndarray]]:
    """Of a policy file."""
    if header["format"] > 2 or header["kind"] not in _FLAGS_OF_KIND:
        return header, arrays
    flags = dict.fromkeys(_FLAGS_OF_KIND[header["kind"]], True)
    return header | flags | {"kind": "shared", "edition": 2}, _as_shared(
        arrays, "actor", "/", segments
    )


def current_checkpoint(
    content: dict[str, np.ndarray], fresh: Mapping[str, np.ndarray]
) -> dict[str, np.ndarray]:
    """`fresh` is the state of a new run. The actor's optimiser starts again from there."""
    if "actor-params-keep_output-kernel" not in fresh:
        return content
    segments = np.shape(fresh.get("rule-cutoffs", [0]))[-1]
    optimiser = {name: leaf for name, leaf in fresh.items() if name.startswith("actor-adam-")}
    return _as_shared(content, "actor-params", "-", segments) | optimiser
