name: bang_bang
actions: finite  # or box, which has the same value
instance: 0  # any other number draws other parameters
