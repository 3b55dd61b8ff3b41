defaults:
  - train_schema
  - common
  - help
  - env: blank
  - ppo: default
  - optional ppo/paper_points@ppo: ${ppo}_${env}
  - _self_

hydra:
  job:
    name: train
