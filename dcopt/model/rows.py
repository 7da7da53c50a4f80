"""Sparse linear rows: the one form in which constraints and terms reach every back end.

Three vectors always exist, each with one entry per position of a flattened (items, channels) array:
`level` (y), `cover` (z) and `shortage` (at least L(z)). Where decisions move base demand to s ε + shift, `scale` (s)
and `shift` exist too. Rows may bring further variables of their own.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from enum import Enum, auto
from typing import Any, Literal

import numpy as np

from dcopt.common.lazy import sparse
from dcopt.common.values import Array
from dcopt.errors import InputError

Matrix = Any  # a SciPy sparse array
Side = Literal["min", "max"]
Key = tuple[str, str]

CORE = ("level", "cover", "shortage")
SCALE, SHIFT = "scale", "shift"
MOST_HINGES = 2_000_000  # about 2 kB each inside cvxpy or Pyomo


class Role(Enum):
    """What rows are for. A solver that treats some rows specially goes by this, never by their name or shape."""

    TOTAL = auto()  # each sums levels, covers and shortages over many positions
    LEAST_COVER = auto()  # z ≥ bound, at each of `positions`
    MOST_COVER = auto()  # −z ≥ bound
    FILL_RATE = auto()  # share × (y − z) − shortage ≥ −share × μ
    DEFINITION = auto()  # row i gives entry i of the last of `variables`: the least value that meets it
    LOWEST_LEVEL = auto()
    CAPACITY = auto()
    CHORD = auto()  # scale ≥ a line in the level, which meets the scale's curve at the level's bounds
    TRUST_REGION = auto()  # bounds on levels that are no part of the model
    OTHER = auto()


@dataclass(frozen=True, eq=False)
class Variables:
    """A vector of unknowns. `unit` is a typical size for each, by which solvers scale it."""

    name: str
    unit: Array
    lower: float = -np.inf
    upper: float = np.inf
    integer: bool = False
    positions: Array | None = None  # the item and channel that each belongs to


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
    role: Role = Role.OTHER
    limit_size: Array | None = None  # of each row's limit, where that may be far smaller than its terms
    owner: str = ""  # the constraint or term that these rows come from, which `owned_by` fills in

    @property
    def key(self) -> Key:
        """What tells these rows from all others of a program."""
        return self.owner, self.name

    def slack(self, values: Mapping[str, Array]) -> Array:
        """By how much each row's terms pass its bound, at these values of the variables."""
        return np.asarray(product(self.terms, values) - self.bound)

    def magnitude(self, sizes: Mapping[str, Array]) -> Array:
        """The size of each row's terms, from the sizes of those variables that are listed."""
        terms = {name: abs(matrix) for name, matrix in self.terms.items() if name in sizes}
        return np.asarray(np.zeros(self.bound.size) + product(terms, sizes))


def product(terms: Mapping[str, Matrix], values: Mapping[str, Any]) -> Any:
    """Σ terms[name] @ values[name]."""
    return sum(matrix @ values[name] for name, matrix in terms.items())


def owned_by(owner: str, given: Sequence[Rows], shared: Iterable[str] = ()) -> tuple[list[Rows], dict[str, str]]:
    """The rows with their variables renamed to OWNER.NAME, so that no two owners' names meet; and those names.

    They may also use the three vectors that always exist, and the `shared` ones.
    """
    names = {each.name: f"{owner}.{each.name}" for rows in given for each in rows.variables}
    known = {*CORE, SCALE, *shared, *names}
    renamed = []
    for rows in given:
        if unknown := rows.terms.keys() - known:
            raise InputError(f"{owner}: the rows {rows.name!r} use {min(unknown)!r}, which none of its rows declare.")
        terms = {names.get(name, name): sparse.csr_array(matrix) for name, matrix in rows.terms.items()}
        variables = tuple(replace(each, name=names[each.name]) for each in rows.variables)
        renamed.append(replace(rows, terms=terms, variables=variables, owner=owner))
    if len({rows.name for rows in given}) < len(given):
        raise InputError(f"{owner}: two sets of its rows have the same name.")
    return renamed, names


def rows_of_entries(matrix: Matrix) -> Array:
    """The row of each stored entry."""
    return np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))


def pick(columns: Array, width: int, weights: Array | float = 1.0) -> Matrix:
    """The matrix whose row i is `weights[i]` times the variable `columns[i]`."""
    data = np.broadcast_to(weights, columns.shape).astype(float)
    return sparse.csr_array((data, columns, np.arange(columns.size + 1)), shape=(columns.size, width))


def on_scale(rows: Rows, scaled: Array) -> Rows:
    """Rows whose bounds are quantities of base demand, with each times its position's scale where a mask has one."""
    assert rows.positions is not None
    if not (moved := scaled.ravel()[rows.positions]).any():
        return rows
    weights = pick(rows.positions, scaled.size, -rows.bound * moved)
    return replace(rows, terms={**rows.terms, SCALE: weights}, bound=rows.bound * ~moved)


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
        role=Role.DEFINITION,
    )
