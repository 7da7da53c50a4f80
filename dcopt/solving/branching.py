"""Spatial branch and bound on a whole problem, where an elasticity leaves a gap. Any solver solves the nodes.

That happens where a limit holds a level so far below its demand that more demand loses money.
"""

from __future__ import annotations

import heapq
import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import fields, replace
from typing import Any

import numpy as np

from dcopt.common.clock import Deadline
from dcopt.common.tolerances import FEASIBILITY
from dcopt.common.values import Array, read_only
from dcopt.errors import InfeasibleError, SolverError
from dcopt.model.arrival.models import Arrival
from dcopt.model.catalogue import first_row
from dcopt.model.model import Model
from dcopt.model.problem import Problem
from dcopt.model.supply.fees import FEES
from dcopt.plans.check import checked
from dcopt.plans.solution import Solution, Stop

_MOST_NODES = 60  # one or two channels need about ten
_MOST_ROWS = 600  # of all nodes together; in a large catalogue one row's gap hardly counts


def branched(problem: Problem, solve: Callable[[Problem], Solution], deadline: Deadline) -> Solution:
    """The best solution in a number of nodes that depends only on the problem's size, with the gap that is left."""
    root = solve(problem)
    if root.loose is None or not root.loose.any():
        return root
    tree = _Tree(problem, root)
    if FEES in problem.model.terms:  # their rows know no floor but stock on hand
        return tree.result(root.stop)
    if not tree.has_a_plan:
        with suppress(InfeasibleError, SolverError):
            tree.offer(node := tree.dive(), solve(node))
    for _ in range(min(_MOST_NODES, _MOST_ROWS // problem.size.size) // 2):
        if tree.is_closed() or deadline.passed:
            break
        bound, branches = tree.split()
        for node in branches:
            try:
                tree.add(node, solve(node), bound)
            except InfeasibleError:
                continue
            except SolverError:  # then the parent's bound stands
                tree.bound = max(tree.bound, bound)
    return tree.result(Stop.TIME_LIMIT if deadline.passed else root.stop)


class _Tree:
    """The open nodes by their bounds, and the best solution that keeps every limit."""

    def __init__(self, problem: Problem, root: Solution) -> None:
        self._problem = problem
        self._root = root
        self._open: list[tuple[float, int, Problem, Solution]] = []
        self._count = 0
        self._best: Solution | None = None
        self._value = -math.inf
        self.bound = -math.inf  # of the nodes that are not open
        self.add(problem, root, math.inf)

    def dive(self) -> Problem:
        """The problem with no order for the loose rows, nor for idle ones, which would turn loose in their place."""
        problem, root = self._problem, self._root
        assert root.loose is not None
        low, high = problem.model.lowest, problem.model.highest
        loose = root.loose > 0
        idle = problem.scaled & (root.levels <= low + FEASIBILITY * problem.extent)
        return _within(problem, low, np.where(idle | loose, low, high))

    def offer(self, node: Problem, solution: Solution) -> None:
        """Keep the solution if it is the best that keeps every limit."""
        problem = self._problem
        levels, _, faults = checked(problem, replace(solution, duals=None))
        if not faults and (value := problem.profit(levels)) > self._value:
            self._value = value
            priced = not _on_a_branch(problem, node, levels)
            self._best = solution if priced else replace(solution, duals=None, capacity_price=None)

    def add(self, node: Problem, solution: Solution, parents_bound: float) -> None:
        self.offer(node, solution)
        bound = min(self._problem.profit(solution.levels) + solution.gap, parents_bound)
        inside = (solution.levels < node.model.highest) & (solution.levels >= node.model.lowest)
        inside &= (solution.levels > node.model.lowest) | (solution.levels == 0)
        loose = inside * (0 if solution.loose is None else solution.loose)
        if not loose.any():
            self.bound = max(self.bound, bound)
        else:
            self._count += 1
            heapq.heappush(self._open, (-bound, self._count, node, replace(solution, loose=loose)))

    @property
    def has_a_plan(self) -> bool:
        return self._best is not None

    def is_closed(self) -> bool:
        if not self._open or self._best is None:
            return not self._open
        return -self._open[0][0] - self._value <= self._root.aim / 2 * self._problem.yardstick(self._value)

    def split(self) -> tuple[float, list[Problem]]:
        """The highest bound, and that node's two halves. Both chords end at its solution's loosest level."""
        negative, _, node, solution = heapq.heappop(self._open)
        assert solution.loose is not None
        model = node.model
        row = (np.arange(model.present.size) == np.argmax(solution.loose)).reshape(model.shape)
        boxes = node.curve.halves(model.lowest, model.highest, solution.levels, row)
        return -negative, [_within(node, *box) for box in boxes]

    def result(self, stop: Stop) -> Solution:
        if self._best is None and not self._open and self.bound == -math.inf:
            raise InfeasibleError("no levels keep the limits, at the demand that they draw.")
        if self._best is None:
            assert self._root.loose is not None
            raise SolverError(
                f"no levels were found that keep the limits. They hold only with less demand for "
                f"{first_row(self._problem.model, self._root.loose > 0)[1]} than its elasticity draws, which is not a "
                "convex problem. Loosen the fill rates, service levels or floors on risk that cover it."
            )
        bound = max(self.bound, -self._open[0][0] if self._open else -math.inf, self._value)
        return replace(self._best, gap=bound - self._problem.profit(self._best.levels), stop=stop)


def _within(problem: Problem, low: Array, high: Array) -> Problem:
    """The same problem with its levels in a box. Only the model of an arrival has a floor."""
    model = problem.model
    if not isinstance(model, Arrival):
        own: dict[str, Any] = {each.name: getattr(model, each.name) for each in fields(Model)}
        model = Arrival(**own, source=model, own_demand=model.demand, floor=low, extra_overage=0 * low)
    node = replace(problem, model=replace(model, floor=read_only(low), capacity=high))
    vars(node).update(demand=problem.demand, size=problem.size, curve=problem.curve)
    return node


def _on_a_branch(problem: Problem, node: Problem, levels: Array) -> bool:
    """Whether a bound that is no part of the model holds a level, and so may have taken a limit's price."""
    ends = (node.model.lowest, problem.model.lowest), (node.model.highest, problem.model.highest)
    return any(np.any((own != true) & (np.abs(levels - own) <= FEASIBILITY * problem.extent)) for own, true in ends)
