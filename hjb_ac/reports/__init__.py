"""The tables and figures of the paper, from the records of a declared list of experiments."""
