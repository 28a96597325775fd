"""Networks, and the actor and critic built on them."""

from hjb_ac.networks import mlp, polynomial, separable

__all__ = ["mlp", "polynomial", "separable"]
