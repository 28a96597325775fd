name: consumption
instance: 0  # any other number draws other parameters and units
spending: rate  # rate: money a year; share: of wealth
bequest: true  # false: wealth left at the horizon is worth nothing
