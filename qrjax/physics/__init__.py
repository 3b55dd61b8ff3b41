"""Hardware parameters, Pauli channels and objectives. Knows nothing of the chain."""
