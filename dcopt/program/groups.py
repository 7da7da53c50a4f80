"""Groups of items that share no limit with any other, and so are problems of their own."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from dcopt.common.values import Array
from dcopt.model.model import take_items
from dcopt.model.problem import Problem
from dcopt.model.rows import Rows

CORE = ("level", "cover", "shortage")


@dataclass(frozen=True)
class Owners:
    """A position for each row and each variable, by name. For a total, it is any one that the total covers."""

    rows: dict[str, Array]
    variables: dict[str, Array]

    @classmethod
    def of(cls, every: Iterable[Rows], width: int) -> Owners:
        found = cls({}, dict.fromkeys(CORE, np.arange(width)))
        for rows in every:
            found.variables.update({each.name: each.positions for each in rows.variables if each.positions is not None})
            owner = np.zeros(rows.bound.size, np.intp)
            for name, matrix in rows.terms.items():
                if name in found.variables:
                    filled = np.diff(matrix.indptr) > 0
                    owner[filled] = found.variables[name][matrix.indices[matrix.indptr[:-1][filled]]]
            found.rows[rows.name] = owner if rows.positions is None else rows.positions
            for each in rows.variables:
                found.variables.setdefault(each.name, np.full(each.unit.size, owner[0]))
        return found


def groups_of(problem: Problem) -> Array:
    """The number of each item's group."""
    from scipy.sparse.csgraph import connected_components

    items, channels = problem.model.shape
    owners, links = Owners.of(problem.rows, items * channels), [np.empty((2, 0), np.intp)]
    for rows in problem.rows:
        for name, matrix in rows.terms.items():
            ends = np.repeat(owners.rows[rows.name], np.diff(matrix.indptr)), owners.variables[name][matrix.indices]
            links.append(np.stack(ends) // channels)
    one, other = np.hstack(links)
    graph = sparse.csr_array((np.ones(one.size), (one, other)), shape=(items, items))
    return np.asarray(connected_components(graph, directed=False)[1])


@dataclass(frozen=True, eq=False)
class Piece(Problem):
    """Whole groups of a problem. Its model has no constraints: they are in `rows` alone."""

    whole: Problem = field(kw_only=True)
    items: Array = field(kw_only=True)

    @classmethod
    def cut(cls, whole: Problem, items: Array) -> Piece:
        scenarios, surprises = (None if each is None else each[items] for each in (whole.scenarios, whole.surprises))
        return cls(take_items(whole.model, items), scenarios, surprises, whole=whole, items=items)

    @cached_property
    def size(self) -> Array:
        return np.asarray(self.whole.size[self.items])

    @cached_property
    def rows(self) -> list[Rows]:
        table = np.full(self.whole.size.shape, -1)
        table[self.items] = np.arange(self.size.size).reshape(self.size.shape)
        place, owners = table.ravel(), Owners.of(self.whole.rows, table.size)
        columns = {name: np.flatnonzero(place[each] >= 0) for name, each in owners.variables.items()}

        def moved(positions: Array | None, kept: Array) -> Array | None:
            return None if positions is None else place[positions[kept]]

        return [
            replace(
                rows,
                terms={name: matrix[kept][:, columns[name]] for name, matrix in rows.terms.items()},
                bound=rows.bound[kept],
                variables=tuple(
                    replace(
                        each, unit=each.unit[columns[each.name]], positions=moved(each.positions, columns[each.name])
                    )
                    for each in rows.variables
                ),
                positions=moved(rows.positions, kept),
                groups=None,
            )
            for rows in self.whole.rows
            if (kept := np.flatnonzero(place[owners.rows[rows.name]] >= 0)).size
        ]
