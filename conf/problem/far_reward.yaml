name: far_reward
instance: 0  # any other number draws other parameters
