"""From a checked config to a trained solution: the public API."""

import sys

from hjb_ac.config import compose, schema
from hjb_ac.storage import folder, identity

# Released programs import these four modules from here.
for _module in (compose, schema, folder, identity):
    sys.modules[f"{__name__}.{_module.__name__.rpartition('.')[2]}"] = _module
