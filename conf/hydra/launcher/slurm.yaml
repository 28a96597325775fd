# One Slurm job per run; needs the `slurm` extra. Add hydra.launcher.partition=… and hydra.launcher.gpus_per_node=1.
defaults:
  - submitit_slurm

timeout_min: 240
cpus_per_task: 4
mem_gb: 8
max_num_timeout: 20  # a pre-empted or timed-out job is requeued, and goes on from its checkpoint
