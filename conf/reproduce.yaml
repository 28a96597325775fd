# One experiment of hjb_ac/experiments/catalogue.py as a Hydra job, so that `make reproduce` can use any launcher.
defaults:
  - _self_
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

run: ???
results: ???
work: ???
quick: ???
device: ???
wandb: ???

hydra:
  callbacks:
    start:
      _target_: hjb_ac.cli.sweeps.Start
  output_subdir: null
  sweep:
    dir: ${work}  # a signal waits for the runs under this folder to save
    subdir: launcher/${run}
