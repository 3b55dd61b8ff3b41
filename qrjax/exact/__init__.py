"""Exact rates and the best policy, from the enumerated states of a short chain."""
