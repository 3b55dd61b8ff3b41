"""The paper's results and ours. `python -m experiments` makes them all."""
