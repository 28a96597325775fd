_target_: docs/examples/channel.py:Channel
