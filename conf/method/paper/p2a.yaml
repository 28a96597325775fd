# The floor of the authors' script.
floor: -100.0
