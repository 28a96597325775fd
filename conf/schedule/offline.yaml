# Long stretches for each network in turn.
defaults:
  - online

rounds: 50
critic_steps: 100
actor_steps: 200
critic_batch: 3000
actor_batch: 3000
critic_lr: 0.01
actor_lr: 0.01
critic_power: 1.0
actor_power: 1.0
