"""Maximum likelihood for demand that is known only to lie in intervals, by Newton's method.

A shape has a few indices, such as location and log spread, each linear in its own regressors. The
likelihood's derivatives in the indices come from differences, so a new shape needs only its probabilities.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np

from dcopt.common.values import Array

LogChance = Callable[[Array], Array]  # from indices (indices, ..., periods) to each period's log-likelihood

_STEP = 1e-3
_MOST_STEPS = 60


@dataclass(frozen=True)
class Maximum:
    """The estimates, their covariance by the sandwich formula, and Akaike's criterion."""

    estimates: Array
    covariance: Array
    criterion: float


def maximise(
    log_chance: LogChance, designs: Sequence[Array], start: Array, precision: Array, rival: float
) -> Maximum | None:
    """The maximum, or None once it is clear that its criterion will not get below `rival`.

    `precision` is that of a weak normal prior at zero. It keeps an estimate finite where the data
    alone would not, as for a weekday that always sold out.
    """
    design = np.hstack(designs)
    owner = np.repeat(np.arange(len(designs)), [each.shape[1] for each in designs])
    offsets, slopes, curvatures = _stencil(len(designs))

    def indices(estimates: Array) -> Array:
        return np.array([each @ estimates[owner == at] for at, each in enumerate(designs)])

    def height(estimates: Array) -> float:
        total = log_chance(indices(estimates)).sum() - precision @ estimates**2 / 2
        return float(total) if np.isfinite(total) else -np.inf

    with np.errstate(all="ignore"):  # trial steps may overflow, and are then rejected
        estimates, best = start, height(start)
        for step in range(_MOST_STEPS):
            values = log_chance(indices(estimates)[:, None, :] + offsets[:, :, None])
            if not np.isfinite(values).all():
                return None
            scores, second = (slopes @ values)[owner].T * design, curvatures @ values
            gradient = scores.sum(axis=0) - precision * estimates
            rows = [each.T @ (second[at][owner].T * design) for at, each in enumerate(designs)]
            strengths, axes = np.linalg.eigh(np.diag(precision) - np.vstack(rows))
            inverse = axes / np.maximum(np.abs(strengths), 1e-8) @ axes.T
            move = inverse @ gradient
            promise = gradient @ move
            if step > 2 and 2 * (start.size - best - 5 * promise - 2) > rival:
                return None
            if promise < 1e-4:
                break
            move /= max(1, np.abs(move).max())
            for _ in range(20):
                if (reached := height(estimates + move)) > best:
                    break
                move /= 2
            else:
                break
            estimates, best = estimates + move, reached
    periods = len(design)
    covariance = inverse @ (scores.T @ scores + np.diag(precision)) @ inverse * periods / max(periods - start.size, 1)
    return Maximum(estimates, covariance, 2 * (start.size - best))


@cache
def _stencil(size: int) -> tuple[Array, Array, Array]:
    """Points around the indices, and the weights on them that give first and second derivatives."""
    unit = np.eye(size)
    pairs = [unit[one] + unit[other] for one, other in itertools.combinations(range(size), 2)]
    points = np.array([np.zeros(size), *unit, *-unit, *pairs])
    # Exactly one quadratic passes through these points.
    upper = list(itertools.combinations_with_replacement(range(size), 2))
    squares = [points[:, one] * points[:, other] / (2 if one == other else 1) for one, other in upper]
    weights = np.linalg.inv(np.column_stack([np.ones(len(points)), points, *squares]))
    curvatures = np.empty((size, size, len(points)))
    for (one, other), row in zip(upper, weights[1 + size :], strict=True):
        curvatures[one, other] = curvatures[other, one] = row
    return _STEP * points.T, weights[1 : 1 + size] / _STEP, curvatures / _STEP**2
