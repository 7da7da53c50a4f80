"""Every way in which dcopt refuses or fails, each with the exit code of the command line."""

from __future__ import annotations

import difflib
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any


class DcoptError(Exception):
    """Base of all errors that dcopt raises on purpose."""

    exit_code = 1

    def __reduce__(self) -> tuple[Any, ...]:
        """Unpickle without `__init__`, whose arguments differ by class. A pool hangs on an unreadable error."""
        return type(self).__new__, (type(self), *self.args), vars(self)


class SolverError(DcoptError):
    """A solver is missing, failed, or returned a plan that does not pass the checks."""


class InputError(DcoptError, ValueError):
    """A model, file or option is wrong. The message names the cause and the remedy."""

    exit_code = 2


class RowError(InputError):
    """Some `rows` of a table are bad for one cause, and the others may be sound. The message is about the first."""

    def __init__(self, message: str, rows: Any = ()) -> None:
        super().__init__(message)
        self.rows = rows


class NotApplicableError(InputError):
    """The formula or solver asked for does not cover this model, though another one may."""


class InfeasibleError(DcoptError):
    """No plan meets all constraints.

    `conflict` names a smallest set of constraints that cannot hold together. `limits` maps some of
    them to the nearest limit that ends the conflict when only that one moves.
    """

    exit_code = 3

    def __init__(self, message: str, conflict: Iterable[str] = (), limits: Mapping[str, float] | None = None) -> None:
        super().__init__(message)
        self.conflict = tuple(conflict)
        self.limits = dict(limits or {})


class UnboundedError(DcoptError):
    """Profit has no maximum, because some level can rise for ever."""

    exit_code = 4


def hint(word: object, options: Iterable[object], likeness: float = 0.6) -> str:
    """A sentence with the option closest to `word`, or else with the first few options."""
    known = {str(option).casefold(): str(option) for option in options}
    if close := difflib.get_close_matches(str(word).casefold(), list(known)[:5000], 1, likeness):
        return f"Did you mean {known[close[0]]!r}?"
    return f"Choose from {listing(known.values())}" if known else "There are none."


def listing(words: Iterable[str]) -> str:
    """The first few of these, to end a sentence."""
    words = list(words)
    return (", ".join(words[:14]) or "none") + (", ..." if len(words) > 14 else ".")


def choose(name: str, value: object, options: Iterable[str]) -> str:
    """The option that `value` spells, in any letter case and with any separator between words."""
    known = {keyword(option): option for option in options}
    if not isinstance(value, str) or keyword(value) not in known:
        raise InputError(f"{name} cannot be {value!r}. {hint(value, known.values())}")
    return known[keyword(value)]


def keyword(text: str) -> str:
    """The spelling under which keys, headers and keywords are matched.

    >>> keyword(" On-Hand ")
    'on_hand'
    """
    return "_".join(text.replace("-", " ").casefold().split())


def locate(error: InputError, place: object) -> InputError:
    """The same error, with `place` in front of its message."""
    if not str(error).startswith(str(place)):
        error.args = (f"{place}: {error}",)
    return error


@contextmanager
def located(place: object) -> Iterator[None]:
    """Put `place` in front of the message of any input error raised inside."""
    try:
        yield
    except InputError as error:
        locate(error, place)
        raise
