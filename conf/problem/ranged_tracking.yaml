name: ranged_tracking
instance: 0  # any other number draws other parameters
