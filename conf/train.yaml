defaults:
  - train_schema
  - common
  - env: blank
  - ppo: default
  - optional ppo/paper_points@ppo: ${ppo}_${env}
  - _self_

hydra:
  job:
    name: train
  help:
    header: |
      Learns a policy with PPO, and scores it against the baselines.

        python -m qrjax.train +env=L20_tau1
