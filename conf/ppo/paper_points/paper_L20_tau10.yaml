actor_lr: 1.0e-3
