"""Sizes that the commands and the library share. Imports no JAX, so bad input fails at once."""

from qrjax.ranges import Choice, Count, Names, Number

CHAINS = Count(64, 2**20)  # the error of a rate comes from their spread
STEPS = Count(1, 10**14)
REPEATERS = Count(0, 254)
SEED = Count(0, 2**32 - 1)

# The simple rules, by their names in result.json.
RULES = (
    "node_sheet",
    "best_cutoff",
    "no_cutoff",
    "sequential",
    "cutoff_by_length",
    "cutoff_by_link",
    "cutoff_by_node",
    "cutoff_by_reach",
    "doubling",
    "thresholds",
)
YARDSTICKS = ("optimum", "all_knowing")
BASELINES = Names(Choice(*RULES))

PRECISION = 0.002  # a relative 3σ, at which the ratio of two rates is known to 0.3%
PRECISIONS = Number(1e-5, 0.1, if_too_high="It is a fraction, so 1% is 0.01")
SOLVER_MEMORY_GB = 8.0
RIVAL_CLOCK_HZ = 1e9  # about that of the fastest QKD sources
PICTURE_FORMS = ("png", "pdf", "svg")
