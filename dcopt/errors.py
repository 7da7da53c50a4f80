"""Every way in which dcopt refuses or fails, each with the exit code of the command line."""

from __future__ import annotations

import difflib
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any


class DcoptError(Exception):
    """Base of all errors that dcopt raises on purpose. `exit_code` is what the command line exits with.

    >>> import dcopt
    >>> try:
    ...     dcopt.paper_model(r1="dear")
    ... except dcopt.DcoptError as error:
    ...     print(error.exit_code)
    2
    """

    exit_code = 1

    def __reduce__(self) -> tuple[Any, ...]:
        """Unpickle without `__init__`, whose arguments differ by class. A pool hangs on an unreadable error."""
        return type(self).__new__, (type(self), *self.args), vars(self)


class SolverError(DcoptError):
    """A solver is missing, failed, or returned a plan that does not pass the checks.

    >>> import dcopt
    >>> try:
    ...     dcopt.solve(dcopt.paper_model(), solver="clarabel", solver_options={"max_iter": 1})
    ... except dcopt.SolverError as error:
    ...     print(error.exit_code)
    1
    """


class InputError(DcoptError, ValueError):
    """A model, file or option is wrong. The message names the cause and the remedy.

    >>> import dcopt
    >>> try:
    ...     dcopt.paper_model(gamma=2)
    ... except dcopt.InputError as error:
    ...     print(error)
    discount must be from 0 to 1, not 2.
    """

    exit_code = 2


class RowError(InputError):
    """Some `rows` of a table are bad for one cause, and the others may be sound. The message is about the first."""

    def __init__(self, message: str, rows: Any = ()) -> None:
        super().__init__(message)
        self.rows = rows


class NotApplicableError(InputError):
    """The formula or solver asked for does not cover this model, though another one may.

    >>> import dcopt
    >>> model = dcopt.paper_model().with_constraints(cash=dcopt.Budget(max=15_000))
    >>> try:
    ...     dcopt.closed_form(model)
    ... except dcopt.NotApplicableError:
    ...     print(dcopt.solve(model).method)
    exact
    """


class InfeasibleError(DcoptError):
    """No plan meets all constraints.

    message: the cause, in words.
    conflict: the names of a smallest set of constraints that cannot hold together.
    limits: for some of them, the nearest limit that ends the conflict when only that one moves.

    >>> import dcopt
    >>> model = dcopt.paper_model().with_constraints(cash=dcopt.Budget(max=100), promise=dcopt.ServiceLevel(min=0.9))
    >>> try:
    ...     dcopt.solve(model)
    ... except dcopt.InfeasibleError as error:
    ...     print(sorted(error.conflict))
    ['cash', 'promise']
    """

    exit_code = 3

    def __init__(self, message: str, conflict: Iterable[str] = (), limits: Mapping[str, float] | None = None) -> None:
        super().__init__(message)
        self.conflict = tuple(conflict)
        self.limits = dict(limits or {})


class UnboundedError(DcoptError):
    """Profit has no maximum, because some level can rise for ever.

    >>> import dcopt
    >>> shop = dcopt.Channel(price=10, cost=1, unmet="lost", base_demand=dcopt.Poisson(5), stock_effect={"shop": 0.5})
    >>> try:
    ...     dcopt.solve(dcopt.build(discount=0.9, channels={"shop": shop}))
    ... except dcopt.UnboundedError as error:
    ...     print(error.exit_code)
    4
    """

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
