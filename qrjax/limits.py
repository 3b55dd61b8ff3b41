"""Sizes that the commands and the library share. Imports no JAX, so bad input fails at once."""

SAMPLER_CHAINS = 2048
MIN_SAMPLER_CHAINS = 64  # the error of a rate comes from their spread
MAX_SAMPLER_CHAINS = 2**20
MAX_SAMPLER_STEPS = 10**12

SOLVER_MEMORY_GB = 8.0
