name: double_knock_out
instance: 0  # any other number draws other parameters
