"""The errors that a user can cause."""

from collections.abc import Iterable
from difflib import get_close_matches


class RbeimError(Exception):
    """Base of every error that a user can cause."""


class InputError(RbeimError, ValueError):
    """An argument or an array is not what the call needs."""


class ParameterError(InputError):
    """A parameter range or a parameter value is wrong."""


class ProblemError(InputError):
    """A problem is defined wrongly or incompletely."""


class SolveError(RbeimError, ArithmeticError):
    """A full or reduced system could not be solved."""


class FileError(RbeimError):
    """A file is missing, damaged, of the wrong kind, or could not be written."""


class RbeimWarning(UserWarning):
    """The call went through, but the result is not all that was asked for."""


def unknown(kind: str, name: object, known: Iterable[str]) -> str:
    """The message for a name that is not among the known ones."""
    names = list(known)
    if not names:
        return f"unknown {kind} {name!r}; there are none"
    close = get_close_matches(str(name), names, n=1)
    hint = f" (did you mean {close[0]!r}?)" if close else ""
    return f"unknown {kind} {name!r}{hint}; the known ones are {', '.join(map(repr, names))}"
