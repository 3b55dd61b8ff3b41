defaults:
  - design_schema
  - common
  - env: blank
  - _self_

hydra:
  job:
    name: design
  help:
    header: |
      Ranks the hardware by its effect on the key rate, and finds what a target needs.

        python -m qrjax.design +env=L20_tau1
