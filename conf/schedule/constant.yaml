# Constant rates: with optimizer=sgd, each is the time step of the gradient flow.
defaults:
  - online

critic_batch: 3000
actor_batch: 3000
critic_lr: 0.05
actor_lr: 0.05
critic_power: 0.0
actor_power: 0.0
