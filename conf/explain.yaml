defaults:
  - explain_schema
  - common
  - env: blank
  - _self_

hydra:
  job:
    name: explain
  help:
    header: |
      Shows what a saved policy does.

        python -m qrjax.explain run=DIR
