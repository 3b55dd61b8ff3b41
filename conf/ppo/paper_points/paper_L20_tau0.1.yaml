rollout: 800
actor_lr: 1.0e-4
