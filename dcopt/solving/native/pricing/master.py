"""A primal-dual interior-point method for the restricted master: the best mix of each cell's responses.

It is solved only roughly while responses are few, which keeps the prices from jumping about (Gondzio's primal-dual
column generation). The barrier falls for each cell to the same share of its own stake, so that
screws are solved as accurately as laptops.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from dcopt.common.tolerances import ROUNDING
from dcopt.common.values import Array

_MOST_STEPS = 80  # the barrier falls up to thirtyfold in each
_MOST_DENSE = 120  # limits; beyond them, a sparse factorisation is quicker


@dataclass(frozen=True, eq=False)
class Master:
    """What the cells and limits are. Responses come as `profits` (responses, cells) and `terms` (slots, the same)."""

    limit: Array  # (slots, cells): the number of the limit, or one past the last
    stakes: Array  # (cells,); profits and terms are shares of it
    bound: Array  # (limits,)
    coverage: Array
    weight: Array  # (limits,): the stake of the smallest cell that each covers

    def worth(self, profits: Array, terms: Array, prices: Array) -> Array:
        """Each response's profit, with its terms paid for."""
        return np.asarray(profits + np.einsum("sc,skc->kc", np.append(prices, 0)[self.limit], terms))

    def totals(self, terms: Array, shares: Array) -> Array:
        """Each limit's sum over the mixed responses."""
        mixed = np.einsum("skc,kc->sc", terms, shares) * self.stakes
        return np.bincount(self.limit.ravel(), mixed.ravel(), self.bound.size + 1)[:-1]

    def gap(
        self, new: tuple[Array, Array], known: tuple[Array, Array], shares: Array, prices: Array, slack: Array
    ) -> tuple[float, float]:
        """The bound that the `new` response gives, and the most that any cell could gain over the mix, on its stake."""
        profit, terms = new
        best = self.worth(profit, terms[:, None], prices)[0]
        rounding = ROUNDING * (np.abs(profit) + np.abs(best - profit))
        gains = best - np.sum(shares * self.worth(*known, prices), axis=0) - rounding
        unused = prices * np.maximum(slack - 10 * ROUNDING * self.coverage, 0) / self.weight
        return float(best @ self.stakes - prices @ self.bound), float(max(gains.max(), unused.max()))

    def centre(
        self, profits: Array, terms: Array, prices: Array, highest: Array, start: float, barrier: float
    ) -> tuple[Array, Array, Array]:
        """The prices up to `highest`, the shares, and what the mix lacks of each limit, at this barrier.

        The search sets out from the given prices, at the barrier `start`.
        """
        smallest = barrier * self.weight
        level = start * self.stakes.max()
        last = barrier * self.stakes.min()
        worth = self.worth(profits, terms, prices)
        losses = worth.max(axis=0) - worth + level / self.stakes
        shares = 1 / losses
        shares /= shares.sum(axis=0)
        # Row 0 belongs to the prices' lower bound, whose multiplier is a surplus, and row 1 to the upper, a deficit.
        rooms = np.stack([prices, highest - prices])
        signs = np.array([[1.0], [-1.0]])
        multipliers = level / rooms
        length = 1.0
        for _ in range(_MOST_STEPS):
            residual = self.totals(terms, shares) - self.bound - multipliers[0] + multipliers[1]
            if level <= last and length > 0.9 and np.all(np.abs(residual) <= max(barrier, ROUNDING) * self.coverage):
                break
            level *= 0.03 if length > 0.9 else 0.2 if length > 0.5 else 0.7
            stiffness = shares / losses
            wanted = np.maximum(level / self.stakes, barrier) / losses - shares
            total = stiffness.sum(axis=0)
            centred = terms - (np.einsum("skc,kc->sc", terms, stiffness) / total)[:, None, :]
            hoped = np.maximum(level, smallest) / rooms - multipliers
            firmness = multipliers / rooms
            wrong = hoped[0] - hoped[1] - residual - self.totals(centred, wanted)
            step = self._solve(centred, stiffness, firmness.sum(axis=0), wrong)
            loss_step = self.worth(wanted.sum(axis=0) / total, centred, -step)
            share_step = wanted - stiffness * loss_step
            multiplier_step = hoped - firmness * signs * step
            primal = _length((shares, share_step), (multipliers, multiplier_step))
            dual = _length((losses, loss_step), (rooms, signs * step))
            shares = shares + primal * share_step
            multipliers = multipliers + primal * multiplier_step
            rooms = rooms + dual * signs * step
            length = min(primal, dual)
            shares /= shares.sum(axis=0)
            # Losses are taken afresh, since those of a small cell start so large that steps would lose their digits.
            worth = self.worth(profits, terms, rooms[0])
            losses = worth.max(axis=0) - worth + (losses + dual * loss_step).min(axis=0)
        return rooms[0], shares, multipliers[1]

    def _solve(self, centred: Array, stiffness: Array, diagonal: Array, right: Array) -> Array:
        """Newton's equations for the prices. A cell ties together only the limits that cover it."""
        count = self.bound.size
        weighted = centred * (stiffness * self.stakes)
        if len(centred) > 4:
            blocks = (weighted.transpose(2, 0, 1) @ centred.transpose(2, 1, 0)).transpose(1, 2, 0)
        else:
            blocks = np.einsum("skc,tkc->stc", weighted, centred)
        row, column = (each.ravel() for each in np.broadcast_arrays(self.limit[:, None], self.limit))
        data = blocks.ravel()
        diagonal = diagonal + ROUNDING * (own := np.bincount(row, data * (row == column), count + 1)[:-1])
        scale = np.append(1 / np.sqrt(own + diagonal), 0)
        data = data * scale[row] * scale[column]
        diagonal = diagonal * scale[:-1] ** 2
        if count <= _MOST_DENSE:
            matrix = np.bincount(row * (count + 1) + column, data, (count + 1) ** 2).reshape(count + 1, -1)[:-1, :-1]
            return np.asarray(scale[:-1] * np.linalg.solve(matrix + np.diag(diagonal), scale[:-1] * right))
        from scipy.sparse.linalg import splu

        # With the widest limits last, elimination fills in little.
        place = np.empty(count + 1, np.intp)
        place[np.argsort(np.bincount(row, minlength=count + 1), kind="stable")] = np.arange(count + 1)
        entries = np.concatenate([data, diagonal, [1]]), (np.append(place[row], place), np.append(place[column], place))
        sides = np.empty(count + 1)
        sides[place] = scale * np.append(right, 0)
        factors = splu(sparse.csc_array(entries), permc_spec="NATURAL", diag_pivot_thresh=0)
        return np.asarray((scale * factors.solve(sides)[place])[:-1])


def _length(*moves: tuple[Array, Array]) -> float:
    """The longest step, up to 1, that keeps all these values well above zero."""
    return 1 / max(1.0, *(-float(np.min(step / values)) / 0.99 for values, step in moves))
