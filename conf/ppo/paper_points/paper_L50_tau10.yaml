actor_lr: 4.0e-3
actor_passes: 1000
adam_eps: 1
