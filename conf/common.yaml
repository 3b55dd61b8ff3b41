# The keys and their defaults are declared in qrjax/commands/settings.py.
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
  callbacks:
    sweep:
      _target_: qrjax.commands.sweep.Sweep
