"""Neural actor-critic solver for high-dimensional stochastic control (HJB equations)."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from hjb_ac import released

released.install()

if TYPE_CHECKING:
    from hjb_ac.public import *  # noqa: F403
else:

    def __getattr__(name: str) -> Any:
        """Loads torch at the first use, so that the commands can answer `--help` without it."""
        if name in released.PACKAGES:
            return import_module(f"hjb_ac.{name}")
        if name == "__all__" or not name.startswith("__"):
            public = import_module("hjb_ac.public")
            globals().update({key: getattr(public, key) for key in ("__all__", *public.__all__)})
        if name not in globals():
            raise AttributeError(f"module 'hjb_ac' has no attribute {name!r}")
        return globals()[name]

    def __dir__() -> list[str]:
        return sorted({*__getattr__("__all__"), *globals()})
