"""Whether one pack more or less would earn more, which no solver's proof may overlook."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from dcopt.common.values import Array, in_packs
from dcopt.model import profit
from dcopt.model.problem import Problem
from dcopt.program.groups import CORE
from dcopt.program.window import core_values


def paying_steps(problem: Problem, levels: Array, least: Array) -> Array:
    """For each position, the length of a step to the next possible order that earns its item more than `least`; else 0.

    A step keeps the model's limits on levels, cover and shortage. A floor on risk, or a user's limit, may forbid it.
    """
    model, found = problem.model, np.zeros(levels.shape)
    pack, order = model.case_pack, levels - model.on_hand
    minimum = in_packs(model.min_order, pack)
    up = np.where(order > minimum / 2, pack, np.maximum(minimum, pack))
    down = np.where(order - pack > minimum - pack / 2, pack, order) * (pack + minimum > 0)
    now, earned = core_values(problem, levels), profit.profits(model, levels, problem.demand).sum(axis=1)
    for step in (up, -down):
        possible = (levels + step >= model.lowest) & (levels + step <= model.highest)
        for channel in np.eye(model.shape[1], dtype=bool):
            moved = levels + (taken := step * (possible & channel))
            gains = profit.profits(model, moved, problem.demand).sum(axis=1) - earned
            if (paying := (taken != 0) & (gains[:, None] > least)).any():
                paying &= _allowed(problem, now, core_values(problem, moved))[:, None]
                found = np.maximum(found, np.abs(taken) * paying)
    return found


def _allowed(problem: Problem, now: dict[str, Array], moved: dict[str, Array]) -> Array:
    """The items whose move keeps the limits while all others stay."""
    count, width = problem.model.shape
    allowed, positions = np.ones(count, bool), np.arange(count * width)
    by_item = {name: sparse.csr_array((moved[name] - now[name], (positions, positions // width))) for name in CORE}
    for rows in problem.rows:
        if set(rows.terms) <= set(CORE):
            slack = np.maximum(sum(matrix @ now[name] for name, matrix in rows.terms.items()) - rows.bound, 0)
            first, *others = (matrix @ by_item[name] for name, matrix in rows.terms.items())
            change = sum(others, first).tocoo()
            allowed[change.col[slack[change.row] + change.data < 0]] = False
    return allowed
