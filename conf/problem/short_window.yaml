name: short_window
instance: 0  # any other number draws other parameters
