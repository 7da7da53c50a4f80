"""Dantzig-Wolfe column generation over the groups' responses, with a share of each state of each supplier.

Each state keeps its own floor, so the bound is that of the convex hull of a supplier's ways to order.
"""

from __future__ import annotations

import logging
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from dcopt.common.clock import Deadline
from dcopt.common.tolerances import SOLVER_NOISE
from dcopt.common.values import Array
from dcopt.errors import SolverError
from dcopt.solving.native.fixed_charge.responses import Columns, Response, Responses, numbered
from dcopt.solving.native.fixed_charge.variants import Choices
from dcopt.solving.native.pricing.lagrangian import OVERTIME

log = logging.getLogger("dcopt")
_MOST_ROUNDS = 200  # each about halves the error of every price
_PENALTIES = (1e2, 1e5, 1e8)  # on a broken limit, as a multiple of the stakes that it covers; the last counts as never
_UNITS_PER_STAKE = 1e3  # of the objective, in a mean cell's stake, which puts HiGHS's tolerance below any gap


class Node(NamedTuple):
    """The states and the variants that are still allowed."""

    states: Array
    variants: Array


class Bound(NamedTuple):
    """No plan of a node earns more than `value`, less the loss of any state or variant that it uses."""

    value: float
    state_loss: Array
    variant_loss: Array
    of_suppliers: Array  # the parts of `value`, but for the shared limits'
    of_cells: Array
    prices: Array
    floor_prices: Array


class Mix(NamedTuple):
    """The master's solution."""

    states: Array
    variants: Array
    levels: Array


class Master:
    """The rows are: shared limits, floors, one state for each supplier, and links from states to cells."""

    def __init__(self, choices: Choices, deadline: Deadline) -> None:
        import highspy

        self.responses = responses = Responses(choices)
        self._choices = choices
        self._deadline = deadline
        self.supplier = np.unique(choices.states.supplier, return_inverse=True)[1]  # of each state
        # A cell with no supplier is linked to nothing, which is numbered −1 and always chosen.
        states = responses.group_states
        self._linked = (states >= 0) | (np.arange(states.shape[1]) == states.shape[1] - 1)
        group = np.nonzero(self._linked)[0]
        links = numbered(responses.group_cell[group], states[self._linked])
        self._links = sparse.csc_array((np.ones(links.size), (links, group)))
        self._link_state = np.zeros(self._links.shape[0], np.intp)
        self._link_state[links] = states[self._linked]
        self._money = choices.stakes.sum() / (responses.cell.max() + 1) / _UNITS_PER_STAKE or 1.0
        self._history: list[Columns] = []
        self._latest = np.zeros(responses.limits.bound.size), np.zeros(self.supplier.size)
        self._highs: Any = highspy.Highs()
        options = {"output_flag": False, "presolve": "off"}
        for option, value in {**options, "primal_feasibility_tolerance": SOLVER_NOISE}.items():
            self._highs.setOptionValue(option, value)
        self._build()

    def _build(self) -> None:
        choices = self._choices
        limits = self.responses.limits
        count = self.supplier.size
        floors = choices.states.floor
        extent = limits.extent
        self._scale = 1 / np.concatenate([np.where(extent > 0, extent, 1), np.where(floors > 0, floors, 1)])
        unlinked = 1.0 * (self._link_state < 0)
        ones = np.ones(self.supplier.max(initial=-1) + 1)
        low = np.concatenate([limits.bound * self._scale[: extent.size], np.zeros(count), ones, unlinked])
        high = np.where(np.arange(low.size) < self._scale.size, np.inf, low)
        self._highs.addRows(low.size, low, high, 0, np.zeros(low.size, np.int32), np.empty(0, np.int32), np.empty(0))
        self._first_link = low.size - unlinked.size
        links = np.flatnonzero(unlinked == 0)
        every = np.arange(count)
        owed = limits.of_states.tocoo()
        rows = np.concatenate(
            [owed.row, extent.size + every, self._scale.size + self.supplier, self._first_link + links]
        )
        data = np.concatenate(
            [-owed.data * self._scale[owed.row], -1.0 * (floors > 0), np.ones(count), -np.ones(links.size)]
        )
        columns = np.concatenate([owed.col, every, every, self._link_state[links]])
        self._add(-choices.states.charge, sparse.coo_array((data, (rows, columns)), shape=(low.size, count)))
        stake = np.bincount(
            choices.variants.state.ravel() + 1, choices.stakes[choices.variants.item].ravel(), count + 1
        )[1:]
        covered = np.concatenate([limits.stakes, stake + floors])
        self._breach_cost = np.maximum(covered, self._money) + choices.states.charge.max(initial=0)
        self._add(-_PENALTIES[0] * self._breach_cost, sparse.eye_array(low.size, self._scale.size))
        self._first_response = count + self._scale.size

    def _add(self, profit: Array, matrix: Any) -> None:
        matrix = sparse.csc_array(matrix)
        ends = np.zeros(profit.size), np.full(profit.size, np.inf)
        self._highs.addCols(
            profit.size, -profit / self._money, *ends, matrix.nnz, matrix.indptr[:-1], matrix.indices, matrix.data
        )

    def _remember(self, columns: Columns) -> None:
        limited = sparse.diags_array(self._scale) @ sparse.vstack([columns.use, columns.value])
        suppliers = sparse.csr_array((self._first_link - self._scale.size, columns.group.size))
        self._add(columns.profit, sparse.vstack([limited, suppliers, self._links[:, columns.group]]))
        self._history.append(columns)

    def _restrict(self, node: Node, penalty: float) -> None:
        usable = [
            np.bincount(each.column, ~node.variants[each.variant], each.group.size) == 0 for each in self._history
        ]
        high = np.where(np.concatenate([node.states, np.ones(self._scale.size, bool), *usable]), np.inf, 0)
        self._highs.changeColsBounds(high.size, np.arange(high.size, dtype=np.int32), np.zeros(high.size), high)
        breaches = np.arange(node.states.size, self._first_response, dtype=np.int32)
        self._highs.changeColsCost(breaches.size, breaches, penalty * self._breach_cost / self._money)

    def solve(self, node: Node, cutoff: float, tolerance: float) -> tuple[Bound, Mix | None] | None:
        """The node's bound, and the best mix unless the bound is at most `cutoff`. None if it has no plan."""
        response = self.responses.respond(*self._latest, node.variants)
        self._remember(self.responses.columns(response, np.flatnonzero(response.worth > -np.inf)))
        best = None
        for penalty in _PENALTIES:
            self._restrict(node, penalty)
            for _ in range(_MOST_ROUNDS):
                if (solved := self._run()) is None:
                    return None
                value, shares, duals = solved
                bound, gainful = self._price(node, duals, tolerance)
                best = bound if best is None or bound.value <= best.value else best
                log.info("pricing suppliers: at most %.4g short of the bound", best.value - value)
                if best.value <= cutoff:
                    return best, None
                if best.value - value <= tolerance or not gainful or self._deadline.extended(OVERTIME).passed:
                    break
            if best is not None and np.all(shares[node.states.size : self._first_response] <= SOLVER_NOISE):
                return best, self._mix(shares)
        if best is not None and self._deadline.passed:
            return best, None
        return None

    def _run(self) -> tuple[float, Array, Array] | None:
        for _ in range(2):
            self._highs.run()
            status = self._highs.getModelStatus().name
            if status == "kInfeasible":
                return None
            if status == "kOptimal":
                solution = self._highs.getSolution()
                value = -self._highs.getInfo().objective_function_value * self._money
                return value, np.array(solution.col_value), np.array(solution.row_dual) * self._money
            self._highs.clearSolver()  # an old basis can be too ill-conditioned to go on from
        raise SolverError("native could not price the suppliers' terms. Use the solver highs.")

    def _price(self, node: Node, duals: Array, tolerance: float) -> tuple[Bound, bool]:
        """Respond to the master's prices, remember what would improve it, and say whether anything does."""
        prices, floor_prices = np.split(
            np.maximum(duals[: self._scale.size], 0) * self._scale, [self.responses.limits.bound.size]
        )
        self._latest = prices, floor_prices * (self._choices.states.floor > 0)
        response = self.responses.respond(*self._latest, node.variants)
        owed = -duals[self._first_link :]
        gainful = np.flatnonzero(response.worth - owed @ self._links > tolerance / response.worth.size / 10)
        if gainful.size:
            self._remember(self.responses.columns(response, gainful))
        return self._bound(node, response, owed), bool(gainful.size)

    def _bound(self, node: Node, response: Response, owed: Array) -> Bound:
        """The Lagrangian bound. A cell's worth goes to its suppliers' states: whole if it has one, else as `owed`."""
        responses, states = self.responses, self._choices.states
        prices, floor_prices = self._latest
        alone = self._linked.sum(axis=1) == 1
        owed = owed.copy()
        owed[self._links.indices[self._links.indptr[:-1][alone]]] = response.worth[alone]
        of_states = np.bincount(self._link_state + 1, owed, states.floor.size + 1)[1:]
        of_states -= states.charge + floor_prices * states.floor + prices @ responses.limits.of_states
        of_states = np.where(node.states, of_states, -np.inf)
        of_suppliers = _greatest(self.supplier, of_states)
        kept = np.where(alone, 0.0, response.worth - np.nan_to_num(owed, neginf=0) @ self._links)
        kept = np.where(responses.group_states[:, -1] < 0, response.worth, kept)
        of_cells = _greatest(responses.group_cell, kept)
        state_loss = _short_of(of_suppliers[self.supplier], of_states)
        group_loss = _short_of(of_cells[responses.group_cell], kept) + np.append(state_loss, 0)[
            responses.group_states
        ].sum(axis=1)
        value = float(of_suppliers.sum() + of_cells.sum() - prices @ responses.limits.bound)
        return Bound(
            value, state_loss, response.loss + group_loss[responses.group], of_suppliers, of_cells, *self._latest
        )

    def _mix(self, shares: Array) -> Mix:
        choices = self._choices
        weights = np.zeros(choices.variants.item.size)
        levels = np.zeros(choices.stakes.shape)
        first = self._first_response
        for columns in self._history:
            own = shares[first : first + columns.group.size]
            first += columns.group.size
            if own.any():
                weights[columns.variant] += own[columns.column]
                np.add.at(levels, choices.variants.item[columns.variant], own[columns.column, None] * columns.levels)
        return Mix(shares[: self.supplier.size], weights, levels)


def _greatest(owners: Array, values: Array) -> Array:
    greatest = np.full(owners.max(initial=-1) + 1, -np.inf)
    np.maximum.at(greatest, owners, values)
    return greatest


def _short_of(best: Array, values: Array) -> Array:
    return np.asarray(np.subtract(best, values, out=np.full(values.size, np.inf), where=values > -np.inf))
