"""Compiled programs, and how a command keeps them for its next run."""
