"""Nodes that know only what they have heard: their qubits, their messages and their rules."""
