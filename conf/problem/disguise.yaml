name: disguise
family: dense_lqg  # or wells, barriers, log_cost, oscillators, regulator
how: bent  # or turned
instance: 0  # draws the family's parameters and the change of coordinates
