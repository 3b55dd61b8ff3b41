"""Proximal policy optimisation of the key rate."""
