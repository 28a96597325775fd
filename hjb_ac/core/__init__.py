"""Problems, sets, diffusion structure and derivatives."""
