actor_lr: 8.0e-4
actor_passes: 1000
adam_eps: 0.1
