"""Why each of the largest order lines is what it is, as `explain` gives it."""

from __future__ import annotations

from typing import Any

import numpy as np

from dcopt.common.clock import Deadline
from dcopt.common.display import amount, counted
from dcopt.common.values import Array
from dcopt.errors import DcoptError
from dcopt.histories.history import History
from dcopt.model.supply.tariff import order_costs
from dcopt.plans.plan import Plan
from dcopt.report import overview
from dcopt.report.timelines import sketch, timelines
from dcopt.solving.what_if.explanation import Explanation, drawn_demand, explain, shown_parts

# The cost of a pack more or less takes an evaluation of the whole plan, so a larger one gets fewer lines.
_FEWEST_LINES, _MOST_LINES, _ROWS_EVALUATED = 20, 200, 1_000_000
_ROWS_A_LIMIT = 40  # whose evaluation takes as long as that of one limit
_SOLVES = 8  # about the most that an explanation takes. They cannot be cut short.


def reasons(plan: Plan, ranked: Array, history: History | None, deadline: Deadline) -> dict[str, Any]:
    """For the first rows among `ranked` that have an order or an override. Rows are places in (items, channels)."""
    model = plan.model
    listed = plan.orders > 0 if plan.overrides is None else (plan.orders > 0) | ~np.isnan(plan.overrides)
    wanted = ranked[listed.flat[ranked]]
    rows = model.present.size + _ROWS_A_LIMIT * len(plan.constraints)
    most = int(np.clip(_ROWS_EVALUATED // rows, _FEWEST_LINES, _MOST_LINES))
    found, hindrance = _explained(plan, wanted[:most] // len(model.channels), deadline)
    positions, costs, unit = wanted[: len(found)], order_costs(model, plan.orders), overview.period_word(model)
    lines = [
        _line(plan, at, why, unit) | {"cost": costs.flat[at], "picture": sketch(timeline, unit)}
        for at, why, timeline in zip(
            positions.tolist(), found, timelines(plan, positions, history) if found else (), strict=True
        )
    ]
    return {"lines": lines, "wanted": wanted.size, "hindrance": hindrance, "history": history is not None}


def _explained(plan: Plan, items: Array, deadline: Deadline) -> tuple[list[Explanation], str]:
    """The explanations of the first of these items, which may repeat, and why there are no more."""
    by_item: dict[int, Explanation] = {}
    found: list[Explanation] = []
    in_time = deadline.extended(-_SOLVES * (plan.build_seconds + plan.solve_seconds))
    for item in items.tolist():
        if (deadline if found else in_time).passed:
            return found, "The time limit left no time for the rest."
        try:
            if item not in by_item:
                by_item[item] = explain(plan, plan.model.items[item])
        except DcoptError as error:  # the plan is sound, and its page is still worth having
            return found, f"A solve for the explanations failed: {error}"
        found.append(by_item[item])
    return found, ""


def _line(plan: Plan, position: int, why: Explanation, unit: str) -> dict[str, Any]:
    channel = plan.model.channels[position % len(plan.model.channels)]
    until = f"Its next order can arrive in {counted(why.periods[channel], unit)}."
    return {
        "position": position,
        "name": overview.item_name(plan.model, position),
        "channel": channel,
        "order": amount(why.orders[channel], 4),
        "note": why.notes.get(channel, until),
        "parts": [(name, f"{units:,.2f}") for name, units in shown_parts(why, channel).items()],
        "drawn": drawn_demand(why, channel),
        "steps": why.steps[channel],
        "checks": [each.removeprefix(f"{channel}: ") for each in why.warnings if each.startswith(f"{channel}: ")],
    }
