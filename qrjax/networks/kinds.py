"""Every kind of network, by its name in `ppo.network` and in saved files."""

from __future__ import annotations

from qrjax.networks.dense import Dense, Raw
from qrjax.networks.network import EDITION, Network
from qrjax.networks.shared import Shared
from qrjax.physics.steps import Physics

KINDS: dict[str, type[Network]] = {network.kind: network for network in (Dense, Raw, Shared)}


def network_for(kind: str, width: int, physics: Physics, edition: int = EDITION) -> Network:
    """With the features and heads that this chain needs."""
    if kind != Shared.kind:
        return KINDS[kind](width, physics.swap_control)
    return Shared(
        width,
        physics.swap_control,
        uneven=edition > 1 and not physics.is_even,
        edition=edition,
        listens=physics.local,
        ranks=physics.memories > 1,
        distils=physics.distils,
    )
