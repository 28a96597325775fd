name: stay_inside
instance: 0  # any other number draws other parameters
