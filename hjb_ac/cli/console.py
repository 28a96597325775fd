"""How commands speak: one line for a warning, one message and a non-zero exit for a failure."""

import io
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from hjb_ac.common.errors import HJBError


class Interrupted(HJBError):
    """A run saved itself and stopped on a signal."""


def _show_warning(message: Warning | str, *details: Any, **more: Any) -> None:
    print(f"Warning: {message}", file=sys.stderr, flush=True)


@contextmanager
def plain_warnings() -> Iterator[None]:
    if isinstance(sys.stdout, io.TextIOWrapper) and sys.stdout.errors != "backslashreplace":
        sys.stdout.reconfigure(errors="backslashreplace")  # not every code page has ḡ
    with warnings.catch_warnings():
        warnings.showwarning = _show_warning
        yield


@contextmanager
def command() -> Iterator[None]:
    try:
        with plain_warnings():
            yield
    except (KeyboardInterrupt, Interrupted) as error:
        print(str(error) or "Interrupted.", file=sys.stderr)
        sys.exit(130)
    except HJBError as error:
        sys.exit(f"Error: {error}")
    except OSError as error:
        if not error.filename:
            raise
        advice = "Check the path, its permissions and the free space."
        sys.exit(f"Error: Cannot write or open {error.filename}: {error.strerror}. {advice}")
