"""What the `python -m` commands share: Hydra, errors, tables and progress."""
