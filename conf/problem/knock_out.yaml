name: knock_out
rebate: 0.03  # paid at the touch, as a share of the strike
instance: 0  # any other number draws other parameters
