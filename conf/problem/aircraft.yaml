name: aircraft
instance: 0  # any other number draws other parameters
