name: ranged_heston
instance: 0  # any other number draws other parameters
