# From the checkout: wandb sweep scripts/wandb_sweep.yaml, then the wandb agent command that it prints.
program: train.py
method: random
metric:
  name: actor_re
  goal: minimize
parameters:
  problem: {value: p2b}
  recipe: {value: fast}
  seed: {values: [0, 1, 2]}
  actor.width: {values: [16, 32, 64]}
  schedule.actor_lr: {distribution: log_uniform_values, min: 0.001, max: 0.03}
command:
  - ${env}
  - ${interpreter}
  - ${program}
  - ${args_no_hyphens}
