defaults:
  - solve_schema
  - common
  - env: blank
  - _self_

hydra:
  job:
    name: solve
  help:
    header: |
      Computes the baselines and the best policy exactly.

        python -m qrjax.solve +env=L20_tau1
