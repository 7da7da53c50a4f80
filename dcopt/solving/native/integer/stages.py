"""Lagrangian bounds on what the items still to come in a knapsack must lose.

Cut the limits' prices by any δ that leaves none negative. Then a state with slack s and loss c ends with a loss of at
least c + δ·s + Σ min(loss + δ·move), summed over the items to come. *Multipliers* are such a δ, followed by a 1.
"""

from __future__ import annotations

import math

import numpy as np

from dcopt.common.values import Array

_SAMPLE = 0.4  # times the square root of the states get multipliers, which balances making and applying them
_SCALES = np.array([0.4, 1.0, 2.5])[:, None, None]  # of each δ, since the curvature behind it is a guess
_LIKELY_LOSS = 0.25  # of the cutoff: what one item may be expected to lose in a plan that beats it
_LEAST_GIVE = 1e-4  # of all items', so that limits which move together, or not at all, can still be solved for
_ACTIVE_SETS = 3  # steps of the active-set method; any δ gives a bound, so it need not end
_VOTERS = 500  # states that say which multipliers are of use
_CHUNK = 2048  # states whose bounds fit in the processor's cache


class Stages:
    """One stage for each item. `columns` are options: their moves, and then their loss.

    Items whose cheapest option moves most come first. The later ones cannot make up for those, so bounds bite early.
    """

    def __init__(self, item: Array, loss: Array, moves: Array, prices: Array) -> None:
        by_loss = np.argsort(loss, kind="stable")
        _, cheapest, owner = np.unique(item[by_loss], return_index=True, return_inverse=True)
        worth = (prices if prices.any() else np.ones(prices.size)) @ np.abs(moves[:, by_loss[cheapest]])
        stage = np.argsort(np.argsort(-worth, kind="stable"))[owner]
        stage = np.append(np.arange(cheapest.size), stage)  # each item may also keep its best response
        order = np.argsort(stage, kind="stable")
        self.prices = prices
        self.count = cheapest.size
        self.option = np.append(np.full(self.count, -1), by_loss)[order]
        self.columns = np.column_stack([np.vstack([moves, loss]), np.zeros(prices.size + 1)])[:, self.option]
        self.starts = np.searchsorted(stage[order], np.arange(self.count + 1))
        self._stage = stage[order]
        self._give: Array | None = None

    def least(self, stage: int, multipliers: Array) -> Array:
        """The term of each item from this stage on: (multipliers, items)."""
        first = self.starts[stage]
        return np.asarray(np.minimum.reduceat(multipliers @ self.columns[:, first:], self.starts[stage:-1] - first, 1))

    def bounds(self, stage: int, multipliers: Array, states: Array) -> Array:
        """The best bound for each state that is about to enter this stage."""
        rest = self.least(stage, multipliers).sum(axis=1, keepdims=True)
        chunks = (states[:, at : at + _CHUNK] for at in range(0, states.shape[1], _CHUNK))
        return np.concatenate([(multipliers @ chunk + rest).max(axis=0) for chunk in chunks])

    def most_used(self, stage: int, multipliers: Array, states: Array) -> Array:
        """The multipliers that are the best for any of a sample of states, and for the most of them first."""
        voters = states[:, :: max(states.shape[1] // _VOTERS, 1)]
        rest = self.least(stage, multipliers).sum(axis=1, keepdims=True)
        votes = np.bincount((multipliers @ voters + rest).argmax(axis=0))
        return np.asarray(multipliers[np.argsort(-votes, kind="stable")[: np.count_nonzero(votes)]])

    def multipliers(self, stage: int, slacks: Array, cutoff: float) -> Array:
        """Good ones for a sample of these slacks: the best, if the items to come had a quadratic loss."""
        if self._give is None:
            self._give = self._gives(_LIKELY_LOSS * cutoff)
        give = self._give[stage]
        sample = slacks[:, :: math.ceil(math.sqrt(slacks.shape[1]) / _SAMPLE)].T
        unpriced = (self.prices == 0) & (sample > 0)
        for _ in range(_ACTIVE_SETS):
            matrix = np.where(unpriced[:, :, None], np.eye(self.prices.size), give)
            cuts = np.linalg.solve(matrix, np.where(unpriced, self.prices, sample)[:, :, None])[:, :, 0]
            unpriced = np.where(unpriced, sample > cuts @ give, cuts > self.prices)
        cuts = np.minimum(_SCALES * cuts, self.prices).reshape(-1, self.prices.size)
        return np.column_stack([cuts, np.ones(len(cuts))])

    def _gives(self, likely_loss: float) -> Array:
        """From each stage on, the slack that the items use up for each unit of δ: (stages, limits, limits).

        That is the covariance of their moves, if each chooses by a logit model.
        """
        moves, starts = self.columns[:-1], self.starts[:-1]
        chance = np.exp(-self.columns[-1] / likely_loss)
        chance /= np.add.reduceat(chance, starts)[self._stage]
        centred = moves - np.add.reduceat(chance * moves, starts, 1)[:, self._stage]
        own = np.add.reduceat(np.einsum("o,ao,bo->oab", chance, centred, centred), starts)
        later = np.cumsum(own[::-1], axis=0)[::-1]
        total = np.diag(later[0])
        return np.asarray((later + np.diag(np.where(total > 0, _LEAST_GIVE * total, likely_loss**2))) / likely_loss)
