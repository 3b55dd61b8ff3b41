# The keys and their defaults are the structured configs in qrjax/commands/schema.py.
hydra:
  run:
    dir: outputs/${hydra.job.name}/${now:%Y-%m-%d_%H-%M-%S_%f}
  sweep:
    dir: multirun/${hydra.job.name}/${now:%Y-%m-%d_%H-%M-%S_%f}
  # Hydra would write into a folder before the job could refuse it, so the job saves config.json.
  output_subdir: null
  job_logging:
    handlers:
      file:
        delay: true
    root:
      level: WARNING
      handlers: [console]
  help:
    template: |
      ${hydra.help.header}
      Set any key below as key=value. Add -m to sweep over comma-separated values, and
      hydra.run.dir=DIR to choose the folder. env= takes a preset or the path of a YAML file.

      $APP_CONFIG_GROUPS
      $CONFIG
