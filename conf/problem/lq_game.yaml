name: lq_game
attenuation: 2.0  # the opponent pays its square for ‖w‖²
instance: 0  # any other number draws other parameters
