"""Baselines, tables and networks behind one interface."""
