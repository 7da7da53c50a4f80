"""Sparse linear rows: the one form in which constraints reach every back end.

Three vectors always exist, each with one entry per position of a flattened (items, channels) array:
`level` (y), `cover` (z) and `shortage` (at least L(z)). Rows may bring further variables of their own.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
from scipy import sparse

from dcopt.common.values import Array
from dcopt.errors import InputError

Matrix = Any  # a SciPy sparse array
Side = Literal["min", "max"]

MOST_HINGES = 2_000_000  # about 2 kB each inside cvxpy or Pyomo


@dataclass(frozen=True, eq=False)
class Variables:
    """A vector of unknowns. `unit` is a typical size for each, by which solvers scale it."""

    name: str
    unit: Array
    lower: float = -np.inf
    upper: float = np.inf
    integer: bool = False
    positions: Array | None = None  # the item and channel of each, for readable names


@dataclass(frozen=True, eq=False)
class Rows:
    """Σ terms[name] @ name ≥ bound, or = bound."""

    name: str
    terms: Mapping[str, Matrix]
    bound: Array
    equal: bool = False
    variables: tuple[Variables, ...] = ()
    positions: Array | None = None  # the item and channel of each row, where it has one
    limit: tuple[str, Side] | None = None  # the constraint and side whose limit these rows carry
    groups: tuple[str, ...] | None = None  # the value of the constraint's `by` for each row


def pick(columns: Array, width: int, weights: Array | float = 1.0) -> Matrix:
    """The matrix whose row i is `weights[i]` times the variable `columns[i]`."""
    data = np.broadcast_to(weights, columns.shape).astype(float)
    return sparse.csr_array((data, columns, np.arange(columns.size + 1)), shape=(columns.size, width))


def total(weights: Array) -> Matrix:
    """The one row that sums variables with these weights."""
    columns = np.flatnonzero(weights)
    return sparse.csr_array((weights.ravel()[columns], columns, [0, columns.size]), shape=(1, weights.size))


def sums(codes: Array, count: int, weights: Array) -> Matrix:
    """The matrix whose row i sums, with these weights, the variables whose code is i. Other codes are left out."""
    columns = np.flatnonzero((codes >= 0) & (weights != 0))
    columns = columns[np.argsort(codes.ravel()[columns], kind="stable")] if count > 1 else columns
    ends = np.cumsum(np.bincount(codes.ravel()[columns] + 1, minlength=count + 1))
    return sparse.csr_array((weights.ravel()[columns], columns, ends), shape=(count, codes.size))


def hinges(name: str, scenarios: Array, positions: Array, size: Array, remedy: str) -> Rows:
    """A variable `name` of at least (ε − z)+ for each chosen position and, within it, each scenario."""
    samples = scenarios.shape[-1]
    if positions.size * samples > MOST_HINGES:
        raise InputError(
            f"{positions.size:,} item-channel rows with {samples:,} scenarios each need "
            f"{positions.size * samples:,} variables, and the limit is {MOST_HINGES:,}. {remedy}"
        )
    owners = np.repeat(positions, samples)
    return Rows(
        f"{name}_floor",
        {name: pick(np.arange(owners.size), owners.size), "cover": pick(owners, size.size)},
        scenarios.reshape(-1, samples)[positions].ravel(),
        variables=(Variables(name, size.ravel()[owners], lower=0, positions=owners),),
        positions=owners,
    )
