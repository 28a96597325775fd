"""Methods of training, a folder each."""
