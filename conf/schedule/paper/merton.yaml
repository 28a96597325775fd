rounds: 5000
critic_batch: 3000  # not stated in the paper
actor_batch: 3000
critic_lr: 0.01
actor_lr: 0.01
critic_power: 0.6
actor_power: 0.8
offset: 10.0
shift: 0.0
