"""The search for the prices of shared limits.

At prices λ ≥ 0 the items' best response has a profit f and a slack s in each limit, and f + λ·s
bounds the optimum from above. Responses are also tangents of that convex bound. A small linear
program finds the lowest point of the tangents within a box around the best prices so far. Its duals
mix the responses into a plan, which is feasible once the box no longer binds, and which by concavity
earns at least the mixed profit. That settles ties and flat pieces, and proves the gap.
"""

from __future__ import annotations

import logging
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from dcopt.errors import InfeasibleError, SolverError
from dcopt.model.values import Array
from dcopt.solving.via_highs import Status, quiet_highs

# From prices to profit and slacks, scaled so that a typical profit, price and slack are each about 1.
Respond = Callable[[Array], tuple[float, Array]]

log = logging.getLogger("dcopt")
_GAP, _FEASIBLE = 1e-10, 1e-10
_ABSURD_PRICE = 1e9


@dataclass(frozen=True)
class Settlement:
    """The optimal prices, and the responses to mix: the prices of each and its share."""

    prices: Array
    bound: float
    mixed: Array
    shares: Array


def settle(respond: Respond, limits: int) -> Settlement:
    """Minimise the bound over the prices of `limits` shared limits."""
    master = _Master(respond, limits)
    if np.all(master.slacks[0] >= -_FEASIBLE):
        return Settlement(master.centre, master.bound, master.prices, np.ones(1))
    box = 0.25
    for _ in range(300 + 100 * limits):
        step, shares = master.lowest(box)
        used = shares > 0
        gap = master.bound - shares @ master.profits
        feasible = bool(np.all(shares @ master.slacks >= -_FEASIBLE))
        log.info("pricing %d limits, trial %d%s", limits, len(shares), f": gap {gap:.1e}" if feasible else "")
        if feasible and gap <= _GAP * max(1, abs(master.bound)):
            return Settlement(master.centre, master.bound, master.prices[used], shares[used])
        if master.centre.max() > _ABSURD_PRICE:
            raise InfeasibleError("no price makes the items meet the shared limits.")
        start, blend = master.centre, shares @ master.prices
        improved = master.attempt(np.maximum(start + step, 0))
        if feasible:
            # Where responses are smooth, the prices mixed in the same shares are a secant step.
            master.attempt(blend)
            box = max(min(box, 4 * np.abs(master.centre - start).max(), key=lambda size: size or box), box / 8)
        else:
            box *= 2 if improved else 0.9
    raise SolverError("native did not settle the prices of the shared limits. Use the solver highs or clarabel.")


class _Master:
    """The responses so far, and the linear program over them."""

    def __init__(self, respond: Respond, limits: int) -> None:
        self._respond = respond
        self.centre, self.bound = np.zeros(limits), np.inf
        self.prices, self.slacks, self.profits = np.empty((0, limits)), np.empty((0, limits)), np.empty(0)
        self.attempt(self.centre)
        self._highs = quiet_highs(
            presolve="off",
            primal_feasibility_tolerance=1e-10,
            dual_feasibility_tolerance=1e-10,
            small_matrix_value=1e-12,
        )

    def attempt(self, prices: Array) -> bool:
        """Record the response to these prices, and say whether they are the best so far."""
        profit, slack = self._respond(prices)
        self.prices, self.slacks = np.vstack([self.prices, prices]), np.vstack([self.slacks, slack])
        self.profits = np.append(self.profits, profit)
        if improved := bool(profit + prices @ slack < self.bound):
            self.centre, self.bound = prices, float(profit + prices @ slack)
        return improved

    def lowest(self, box: float) -> tuple[Array, Array]:
        """The step from the centre to the lowest point of the tangents, and each response's share."""
        # Measured from the centre and in boxes, the program stays well scaled however close the search gets.
        below, reach = self.bound - self.profits - self.slacks @ self.centre, np.abs(self.slacks).sum(axis=1)
        near = np.flatnonzero(below - box * reach <= np.min(below + box * reach))
        scale = max(np.median(reach[near]), _FEASIBLE)
        count, limits = near.size, self.centre.size
        matrix = np.hstack([-self.slacks[near] / scale, np.ones((count, 1))])
        highs = self._highs
        highs.clearModel()
        highs.addVars(
            limits + 1,
            np.append(np.maximum(-self.centre / box, -1), -np.inf),
            np.append(np.ones(limits), np.inf),
        )
        highs.changeColCost(limits, 1.0)
        starts, columns = np.arange(count) * (limits + 1), np.tile(np.arange(limits + 1), count)
        highs.addRows(
            count,
            -below[near] / (scale * box),
            np.full(count, np.inf),
            matrix.size,
            starts,
            columns,
            matrix.ravel(),
        )
        highs.run()
        if highs.getModelStatus() != Status.kOptimal:
            raise SolverError("native failed in its search for prices. Use the solver highs or clarabel.")
        solution, shares = highs.getSolution(), np.zeros(len(below))
        shares[near] = np.maximum(solution.row_dual, 0)
        return box * np.array(solution.col_value[:limits]), shares / shares.sum()
