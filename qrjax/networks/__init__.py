"""The Flax networks, and what they see of a chain."""
