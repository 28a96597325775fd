# Stands for a problem that is passed to hjb_ac.solve as an object.
name: given
