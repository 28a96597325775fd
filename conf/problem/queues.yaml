name: queues
service: linear  # or quadratic
discount: 0.0  # 0 asks for the long-run average cost
instance: 0  # any other number draws other parameters
