name: bermudan_max_call
dates: 9
instance: 0  # any other number draws other parameters
