"""How a batch of chains is spread over devices."""

from __future__ import annotations

from collections.abc import Sequence

import jax
import numpy as np
from jax.sharding import Mesh, PartitionSpec

AXIS = "chains"
ROWS = PartitionSpec(None, AXIS)  # for arrays [n, chain]
REPLICATED = PartitionSpec()


def spans_hosts(devices: Sequence[jax.Device]) -> bool:
    return len({device.process_index for device in devices}) > 1


def mesh_for(chains: int, devices: Sequence[jax.Device]) -> Mesh:
    """As many of the devices as share the chains evenly; across hosts, all of them."""
    if spans_hosts(devices):
        return Mesh(np.array(devices), (AXIS,))
    used = max(size for size in range(1, len(devices) + 1) if chains % size == 0)
    return Mesh(np.array(devices[:used]), (AXIS,))
