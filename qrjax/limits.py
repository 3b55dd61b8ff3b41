"""Sizes that the commands and the library share. Imports no JAX, so bad input fails at once."""

from qrjax.ranges import Choice, Count, Names

CHAINS = Count(64, 2**20)  # the error of a rate comes from their spread
STEPS = Count(1, 10**14)
SEED = Count(0, 2**32 - 1)

BASELINES = Names(
    Choice("sequential", "cutoff_by_length", "cutoff_by_link", "cutoff_by_node", "doubling")
)

SOLVER_MEMORY_GB = 8.0
