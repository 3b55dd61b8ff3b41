defaults:
  - simulate_schema
  - common
  - env: blank
  - _self_

hydra:
  job:
    name: simulate
  help:
    header: |
      Samples the baselines, with the rate at every cut-off.

        python -m qrjax.simulate +env=L20_tau1
