# One Slurm job for each point of a sweep: -m hydra/launcher=slurm hydra.launcher.partition=NAME
defaults:
  - submitit_slurm
  - requeue # a training that runs out of time is queued again, and goes on from its checkpoint
  - _self_

cpus_per_task: 2
# Training may take 16 GB for each of the two devices, and the solver 8.
mem_gb: 36
timeout_min: 60
array_parallelism: 64
