# One batch a round for both networks. Warm-ups and decay are shares of the rounds.
name: warm_decay
rounds: 2000
batch: null  # null is 512, or 2048 for the separable critic
critic_lr: 0.02
actor_lr: 0.01
critic_warmup: 0.02
actor_warmup: 0.2
decay: 0.7
