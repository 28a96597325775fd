# One critic step, then one actor step. The rate in round n is lr/(offset + (n + shift)^power).
name: power
rounds: 2000
critic_steps: 1
actor_steps: 1
critic_batch: 10000
actor_batch: 10000
critic_lr: 0.0025
actor_lr: 0.0025
critic_power: 0.8
actor_power: 0.6
offset: 0.0
shift: 1.0
feedback: none  # damped or gated: the residual drives the actor's rate
