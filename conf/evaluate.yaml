defaults:
  - evaluate_schema
  - common
  - env: blank
  - _self_

hydra:
  job:
    name: evaluate
  help:
    header: |
      Scores a saved policy, on its own chain or on another.

        python -m qrjax.evaluate run=DIR
