"""Fill rates over a cycle, whose shortage is not the one that the objective weighs, and so has no variable."""

from __future__ import annotations

import numpy as np

from dcopt.common.values import Array
from dcopt.model.catalogue import Catalogue, cover_matrix, served
from dcopt.model.rows import Role, Rows, Variables, pick

CHORD_ERROR = 0.01  # of a shortage: about the most that the chords add to it
_HALVINGS = 50  # which leave only rounding
# The chances of a shortage at which chords meet. They lie closest where promises are made.
_RISKS = np.concatenate([[1 - 1e-6], np.linspace(0.98, 0.3, 18), np.geomspace(0.27, 1e-3, 36), [1e-4, 1e-5, 1e-7]])


def demand_at(model: Catalogue, cover: Array) -> Array:
    """E D at these covers, with other channels at their usual levels."""
    kept = np.maximum(np.einsum("ijj->ij", cover_matrix(model)), 1e-9)
    return np.asarray(served(model).mean + (cover + served(model).drawn) / kept - cover)


def least_covers(model: Catalogue, positions: Array, unmet: float) -> Array:
    """By bisection, the covers at which these rows leave this share of demand unmet."""
    cycle = served(model)
    demand = cycle.unmet.take(positions)
    weight = np.broadcast_to(cycle.weight, model.shape).flat[positions]
    base, more = (demand_at(model, np.full(model.shape, each)).ravel()[positions] for each in (0.0, 1.0))
    low = demand.mean - 2 * np.abs(base)
    high = demand.quantile(1 - 1e-12)
    for _ in range(_HALVINGS):
        middle = (low + high) / 2
        enough = weight * demand.shortage(middle) <= unmet * np.maximum(base + (more - base) * middle, 0)
        low = np.where(enough, low, middle)
        high = np.where(enough, middle, high)
    return high


def chords(name: str, model: Catalogue, positions: Array, size: Array) -> Rows:
    """A variable `name` for each position, at least its cycle's shortage. Chords lie above a convex function."""
    demand = served(model).unmet.take(positions)
    weight = np.ravel(served(model).weight)[positions]
    points = demand.quantile(1 - _RISKS[:, None])
    shortage = weight * demand.shortage(points)
    widths = np.diff(points, axis=0)
    risk = -np.diff(shortage, axis=0) / np.where(widths > 0, widths, np.inf)
    # Below the first point nothing falls faster than the weight, and beyond the last nothing rises.
    risk = np.vstack([weight, risk, np.zeros(positions.size)])
    starts = np.append(0, np.arange(len(points)))
    chord, row = np.nonzero(np.vstack([np.ones(positions.size), widths, np.ones(positions.size)]))
    terms = {name: pick(row, positions.size), "cover": pick(positions[row], size.size, risk[chord, row])}
    bound = (shortage[starts] + risk * points[starts])[chord, row]
    variable = Variables(name, size.ravel()[positions], lower=0, positions=positions)
    return Rows(f"{name}_floor", terms, bound, variables=(variable,), positions=positions[row], role=Role.OTHER)
