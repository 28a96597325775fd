"""The errors that users are meant to read."""


class HJBError(Exception):
    """A failure whose message names its cause and its fix; commands print it without a traceback."""


class InputError(HJBError, ValueError):
    """A problem, setting or file that cannot be used."""


class DivergedError(HJBError, ArithmeticError):
    """Training met a non-finite residual, gradient or weight."""


class AccuracyWarning(UserWarning):
    """`solve` has returned an answer that fails its check or its tolerance."""
