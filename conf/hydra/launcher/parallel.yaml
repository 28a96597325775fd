# Several jobs at once on one machine; needs the `joblib` extra.
# joblib divides the cores among its workers, and device=auto spreads the jobs over the GPUs.
defaults:
  - joblib

n_jobs: 2
