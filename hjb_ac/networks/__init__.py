"""Networks, and the actor and critic built on them."""

from hjb_ac.networks import auto, mlp, polynomial, quadratic, separable

__all__ = ["auto", "mlp", "polynomial", "quadratic", "separable"]
