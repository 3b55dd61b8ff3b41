"""Questions answered with the solver where it reaches and with the sampler elsewhere."""
