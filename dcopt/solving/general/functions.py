"""Callbacks: a user's constraint functions, their names, and what they return."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

from dcopt.errors import InputError

Function = Callable[[Any], Any]  # from a cvxpy part or a Pyomo block to one constraint or several


def named(functions: Sequence[Function]) -> dict[str, Function]:
    """Each function under its own name, or under its place in the list if it has none or shares it."""
    names = [getattr(function, "__name__", "<lambda>") for function in functions]
    return {
        name if name != "<lambda>" and names.count(name) == 1 else f"function_{at}": function
        for at, (name, function) in enumerate(zip(names, functions, strict=True), 1)
    }


def returned_by(
    name: str, function: Function, target: object, backend: str, kind: Callable[[Any], bool]
) -> dict[str, Any]:
    """The constraints that a user's function returns, named after it."""
    try:
        result = function(target)
        several = isinstance(result, list | tuple) or hasattr(result, "__next__")
        constraints = list(result) if several else [result]
    except Exception as error:
        raise InputError(
            f"the constraint function {name!r} failed on the {backend} part: {type(error).__name__}: {error}"
        ) from error
    for constraint in constraints:
        if not kind(constraint):
            raise InputError(f"the constraint function {name!r} must return {backend} constraints, not {constraint!r}.")
    return {name: constraints[0]} if len(constraints) == 1 else {f"{name}[{at}]": c for at, c in enumerate(constraints)}
