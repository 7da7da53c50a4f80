"""The dual prices of shared limits, by cutting planes in a trust region (the boxstep method).

At prices λ ≥ 0 the items' best response has a profit f and a slack s in each limit, and f + λ·s
bounds the optimum from above. Responses are also tangents of that convex bound. A small linear
program finds the lowest point of the tangents within a trust region around the best prices so far. Its duals
mix the responses into a plan, which is feasible once the region no longer binds, and which by concavity
earns at least the mixed profit. That settles ties and flat pieces, and proves the gap.
"""

from __future__ import annotations

import logging
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from dcopt.common.values import Array
from dcopt.errors import InfeasibleError, SolverError
from dcopt.solving.general.via_highs import Status, quiet_highs

# From prices to profit and slacks, scaled so that a typical profit, price and slack are each about 1.
Respond = Callable[[Array], tuple[float, Array]]

log = logging.getLogger("dcopt")
_GAP, _FEASIBLE = 1e-10, 1e-10
_PATIENCE = 20  # rounds spent on a smaller gap than _GAP
_NOISE = 1e-14
_ABSURD_PRICE = 1e9


@dataclass(frozen=True)
class Settlement:
    """The optimal prices, and the responses to mix: the prices of each and its share."""

    prices: Array
    bound: float
    mixed: Array
    shares: Array


def settle(respond: Respond, coverage: Array) -> Settlement:
    """Minimise the bound over the prices. `coverage` is the share of the problem that each limit covers."""
    limits, master = coverage.size, _CuttingPlanes(respond, coverage.size)
    # A limit on a few items of many must hold, and be priced, to its own scale, as far as rounding allows.
    excess = np.minimum(_FEASIBLE, 100 * _FEASIBLE * coverage)
    wanted_gap = float(np.clip(10 * _GAP * coverage.min(), 1e-14, _GAP))
    if np.all(master.slacks[0] >= -excess):
        return Settlement(master.centre, master.bound, master.prices, np.ones(1))
    radius, patience = 0.25, _PATIENCE
    for _ in range(300 + 100 * limits):
        # The bound's curvature in a price grows with its limit's coverage, so small limits get wider radii.
        radii = np.clip(radius / np.sqrt(coverage / coverage.max()), radius, max(radius, 0.25))
        step, shares = master.lowest(radii) if limits > 1 else master.lowest_of_one(radii)
        used = shares > 0
        gap = (master.bound - shares @ master.profits) / max(1, abs(master.bound))
        feasible = bool(np.all(shares @ master.slacks >= -excess))
        log.info("pricing %d limits, trial %d%s", limits, len(shares), f": gap {gap:.1e}" if feasible else "")
        patience -= bool(feasible and gap <= _GAP)
        if feasible and (gap <= wanted_gap or not patience):
            return Settlement(master.centre, master.bound, master.prices[used], shares[used])
        if master.centre.max() > _ABSURD_PRICE:
            raise InfeasibleError("no price makes the items meet the shared limits.")
        start, blend = master.centre, shares @ master.prices
        promised = master.bound - np.max(master.profits + master.slacks @ (start + step))
        improved = master.attempt(np.maximum(start + step, 0))
        if feasible:  # where responses are smooth, the prices mixed in the same shares are a secant step
            master.attempt(blend)
        if np.any(np.abs(step) >= 0.999 * radii):
            radius *= 2 if improved or promised < _NOISE else 0.9  # rounding can hide the gain in a tiny radius
        elif moved := np.abs((master.centre - start) / radii).max():
            radius *= float(np.clip(4 * moved, 1 / 8, 1))
    raise SolverError("native did not settle the prices of the shared limits. Use the solver highs or clarabel.")


class _CuttingPlanes:
    """The responses so far, and the linear program over them."""

    def __init__(self, respond: Respond, limits: int) -> None:
        self._respond = respond
        self.centre, self.bound = np.zeros(limits), np.inf
        self.prices, self.slacks, self.profits = np.empty((0, limits)), np.empty((0, limits)), np.empty(0)
        self.attempt(self.centre)

    @cached_property
    def _highs(self) -> Any:
        return quiet_highs(presolve="off", small_matrix_value=1e-12)

    def attempt(self, prices: Array) -> bool:
        """Record the response to these prices, and say whether they are the best so far."""
        profit, slack = self._respond(prices)
        self.prices, self.slacks = np.vstack([self.prices, prices]), np.vstack([self.slacks, slack])
        self.profits = np.append(self.profits, profit)
        if improved := bool(profit + prices @ slack < self.bound):
            self.centre, self.bound = prices, float(profit + prices @ slack)
        return improved

    def lowest_of_one(self, radius: Array) -> tuple[Array, Array]:
        """As `lowest`, for one limit: the nearest tangents on the two sides meet there, so no program is needed."""
        prices, slacks, shares = self.prices[:, 0], self.slacks[:, 0], np.zeros(len(self.profits))
        left, right = np.argmax(np.where(slacks < 0, prices, -np.inf)), np.argmin(np.where(slacks < 0, np.inf, prices))
        if slacks[right] < 0:
            shares[left] = 1
            return prices[left] + radius - self.centre, shares
        span = slacks[right] - slacks[left]
        shares[left], shares[right] = slacks[right] / span, -slacks[left] / span
        meet = np.clip((self.profits[left] - self.profits[right]) / span, *sorted(prices[[left, right]]))
        return meet - self.centre, shares

    def lowest(self, radius: Array) -> tuple[Array, Array]:
        """The step from the centre to the lowest point of the tangents, and each response's share."""
        # Measured from the centre and in radii, the program stays well scaled however close the search gets.
        depth, slopes = self.bound - self.profits - self.slacks @ self.centre, self.slacks * radius
        variation = np.abs(slopes).sum(axis=1)
        active = np.flatnonzero(depth - variation <= np.min(depth + variation))
        scale = max(np.median(variation[active]), _FEASIBLE * radius.min())
        count, limits = active.size, self.centre.size
        matrix = np.hstack([-slopes[active] / scale, np.ones((count, 1))])
        highs = self._highs
        highs.clearModel()
        highs.addVars(
            limits + 1,
            np.append(np.maximum(-self.centre / radius, -1), -np.inf),
            np.append(np.ones(limits), np.inf),
        )
        highs.changeColCost(limits, 1.0)
        starts, columns = np.arange(count) * (limits + 1), np.tile(np.arange(limits + 1), count)
        highs.addRows(
            count,
            -depth[active] / scale,
            np.full(count, np.inf),
            matrix.size,
            starts,
            columns,
            matrix.ravel(),
        )
        for tolerance in (1e-10, 1e-7):  # what comes out is checked, so a looser tolerance only costs trials
            highs.setOptionValue("primal_feasibility_tolerance", tolerance)
            highs.setOptionValue("dual_feasibility_tolerance", tolerance)
            highs.run()
            if highs.getModelStatus() == Status.kOptimal:
                break
            highs.clearSolver()
        else:
            raise SolverError("native failed in its search for prices. Use the solver highs or clarabel.")
        solution, shares = highs.getSolution(), np.zeros(len(depth))
        shares[active] = np.maximum(solution.row_dual, 0)
        return radius * np.array(solution.col_value[:limits]), shares / shares.sum()
