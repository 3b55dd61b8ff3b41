# The learner of Reiß and van Loock, with their hyperparameters for L20_tau1 and L35_tau10.
# paper_points/ holds what their table changes at the other seven points.
steps: 4.8e6 # 150 epochs; the authors ran thousands
envs: 4
rollout: 8000
minibatches: 1
actor_passes: 120
critic_passes: 80
network: raw
width: 32
advantage: rest_of_trajectory
restart: empty
actor_lr: 4.0e-4
critic_lr: 1.0e-3
anneal: false
clip: 0.2
kl_limit: 0.015
adam_eps: 0.01
tensorflow_eps: true
entropy: 0
