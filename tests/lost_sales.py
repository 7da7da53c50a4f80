"""One item with lost sales and a lead time, by value iteration. It shares no code with dcopt.

A state is the stock on hand once this period's delivery is in, and the packs due in 1, ..., lead_time − 1 periods.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse, stats
from scipy.sparse import linalg


@dataclass(frozen=True)
class Item:
    mean: float
    variance: float  # Poisson if it equals the mean, and else negative binomial
    underage: float  # with an overage of 1
    lead_time: int
    discount: float = 1.0
    pack: int = 1

    def demand(self, periods=1):
        if self.variance == self.mean:
            return stats.poisson(periods * self.mean)
        return stats.nbinom(periods * self.mean**2 / (self.variance - self.mean), self.mean / self.variance)

    @cached_property
    def shape(self):
        """Morton's (1969) bounds on the optimal position and order, with room to spare."""
        ratio = 1 - 0.7 / (1 + self.underage)
        stock = int(self.demand(self.lead_time + 1).ppf(ratio)) + self.pack + 1
        packs = int(self.demand().ppf(ratio)) // self.pack + 2
        return (stock, *[packs] * max(self.lead_time, 1))  # the last axis is today's order

    @cached_property
    def leftovers(self):
        """The chance of going from x units to j."""
        x = np.arange(self.shape[0])
        chances = self.demand().pmf(x[:, None] - x)
        chances[:, 0] = self.demand().sf(x - 1)
        return chances

    @cached_property
    def costs(self):
        """The expected cost of a period that starts with x units."""
        x = np.arange(self.shape[0])
        left = self.leftovers @ x
        return left + self.underage * (self.mean - x + left)

    @cached_property
    def _topped_up(self):
        """Stock, after each number of packs has arrived."""
        return np.minimum(np.arange(self.shape[0])[:, None] + self.pack * np.arange(self.shape[1]), self.shape[0] - 1)

    def optimal_orders(self, tolerance=1e-6):
        """The best number of packs in each state."""
        values = np.zeros(self.shape[:-1])
        while True:
            if self.lead_time:
                worth = self.discount * np.tensordot(self.leftovers, values[self._topped_up], 1)
                worth += self.costs.reshape(-1, *[1] * self.lead_time)
            else:
                worth = (self.costs + self.discount * self.leftovers @ values)[self._topped_up]
            change = worth.min(axis=-1) - values
            if np.ptp(change) < tolerance * self.costs.min():
                return worth.argmin(axis=-1)
            values = values + 0.8 * (change - change.flat[0])  # damped, since a cycle of packs would never settle

    def cost_of(self, orders):
        """The exact cost per period of a policy, from an empty start, once its first order has arrived.

        `orders` takes an array of states, one in each row, and gives the packs for each. With a discount, the cost is
        the discounted total times 1 − discount.
        """
        shape, steps, costs = self.shape[:-1], [], np.zeros(np.prod(self.shape[:-1]))
        seen, new = np.zeros(costs.size, bool), np.zeros(1, int)
        while new.size:
            seen[new] = True
            states = np.column_stack(np.unravel_index(new, shape))
            stock, *due = np.column_stack([states, orders(states)]).T
            assert due[-1].max() < self.shape[-1], "the policy orders more than the states allow for"
            if not self.lead_time:
                stock, due = stock + self.pack * due[0], [0 * stock]
            row, left = np.nonzero(self.leftovers[stock] > 1e-13)
            after = np.ravel_multi_index((left + self.pack * due[0][row], *(each[row] for each in due[1:])), shape)
            steps.append((self.leftovers[stock[row], left], new[row], after))
            costs[new], new = self.costs[stock], np.unique(after[~seen[after]])
        chances, start, end = (np.concatenate(each) for each in zip(*steps, strict=True))
        place = np.cumsum(seen) - 1
        moves = sparse.csr_array((chances, (place[end], place[start])), shape=(seen.sum(),) * 2)
        first = np.eye(1, seen.sum())[0]
        for _ in range(self.lead_time):
            first = moves @ first
        return float(costs[seen] @ _visits(moves, first, self.discount))


def _visits(moves, first, discount):
    """The share of discounted time that is spent in each state."""
    if len(first) < 1500:
        discount = min(discount, 1 - 1e-7)
        shares = linalg.spsolve((sparse.eye_array(len(first)) - discount * moves).tocsc(), first)
        return np.atleast_1d(shares / shares.sum())
    shares, change = first, 1.0
    while np.abs(change).sum() > 1e-9:
        change = (1 - discount) * first + discount * (moves @ shares) - shares
        shares = shares + 0.8 * change
    return shares / shares.sum()
