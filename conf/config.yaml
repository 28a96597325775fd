defaults:
  - _self_
  - market: null
  - actor: mlp
  - critic: mlp
  - method: qpde
  - optimizer: adam
  - schedule: online
  - sampler: uniform
  - recipe: fast  # picks the groups above
  - problem: lqr  # the paper's problems pick recipe=paper
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

dim: null  # state dimension or number of assets; null is the problem's own
seed: 0
device: auto  # auto, cpu, cuda or cuda:N
dtype: float32  # or float64
threads: null  # CPU threads; null is 1, which other programs cannot stall. More pay on an idle machine
effort: 1.0  # multiplies the schedule's rounds: more time, more accuracy
tolerance: null  # train until the value's estimated relative error is below this
max_seconds: null  # end training after this long, with the best answer so far
max_steps: null  # stop after this many updates, the schedule unchanged
start: null  # the run folder of a similar problem, whose answer this run begins from
resume: null  # a run folder to continue in place
continue_existing: false  # continue the output folder's run, if it has these settings
checkpoint_seconds: 60
objective: null  # the summary key that a job returns to Hydra's sweepers; null is critic_re, or else value_error

iteration:  # policy iteration, which recipe=fast turns on
  enabled: false
  without: null  # an ingredient to leave out, for the ablation

evaluation:
  every: null  # updates between rows of metrics.csv; null gives about 100 rows
  curve_points: 4096  # points for the errors in those rows
  points: 1000000  # points for the final errors
  check: true  # the verdict that needs no exact answer
  interval_points: 0  # with an exact answer: points at which to test `interval`
  utility_paths: 100000  # finite horizon: simulated paths per control; 0 skips it
  monte_carlo: false  # E1, E2 and E3
  monte_carlo_points: 1000
  monte_carlo_paths: 2000
  monte_carlo_dt: 0.001

wandb:
  mode: auto  # online if logged in, else offline; or online, offline, disabled
  project: hjb_ac
  entity: null
  group: null  # null groups the seeds of one case
  tags: []

hydra:
  callbacks:
    start:
      _target_: hjb_ac.cli.sweeps.Start
  # The run folder holds its own config.yaml, written only once the folder is known to be free.
  output_subdir: null
  job:
    chdir: false
  run:
    dir: outputs/${now:%Y-%m-%d}/${now:%H-%M-%S-%f}
  sweep:
    dir: multirun/${now:%Y-%m-%d}/${now:%H-%M-%S-%f}
    subdir: ${hydra.job.num}
