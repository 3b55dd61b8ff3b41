adam_eps: 1.0e-8
