"""Terms of the operator beside drift and diffusion."""
