"""Plans side by side: over the values of one number, and over the treatments of unmet demand."""

from __future__ import annotations

import itertools
import logging
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dcopt.common.clock import Deadline
from dcopt.common.display import Block, Result, Table, amount, table_of
from dcopt.common.values import numbers
from dcopt.errors import InfeasibleError, InputError, UnboundedError
from dcopt.model.model import Model, check_model
from dcopt.plans.levels import channel_totals
from dcopt.plans.plan import Plan
from dcopt.solving.solve import solve

log = logging.getLogger("dcopt")

_MOST_PRICES = 3  # of one constraint, in the printed table


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Sweep(Result):
    """Plans for several versions of a model, from `sweep` or `variants`. A catalogue's `rows` give totals.

    model: as given.
    path, values: what was changed, and to what.
    plans: one for each value, or None where there is none.

    >>> import dcopt
    >>> [round(plan.levels[0, 0]) for plan in dcopt.sweep(dcopt.paper_model(), "M1", [400, 500]).plans]
    [400, 500]
    """

    model: Model
    path: str
    values: Sequence[float | str]
    plans: Sequence[Plan | None]
    _statuses: Sequence[str]
    warnings: tuple[str, ...] = ()

    def _heading(self) -> str:
        return f"Optimal plans by {self.path}"

    def _summary(self) -> dict[str, Any]:
        return {"path": self.path}

    def _table(self) -> Table:
        rows = []
        for value, status, plan in zip(self.values, self._statuses, self.plans, strict=True):
            row: dict[str, Any] = {"value": value, "status": status}
            if plan is not None:
                mean_service = plan.service_level * plan.model.present / np.maximum(plan.model.present.sum(axis=0), 1)
                row |= {
                    "profit": plan.profit,
                    **channel_totals(plan.model, level=plan.levels, service_level=mean_service),
                }
                row |= {f"shadow_price_{name}": each.shadow_price for name, each in plan.constraints.items()}
            rows.append(row)
        return table_of(rows)

    def _blocks(self) -> list[Block]:
        """A constraint with a limit for each of many groups gets one column, of how many of them bind."""
        table, groups = dict(self._table()), defaultdict[str, list[str]](list)
        for label in dict.fromkeys(label for plan in self.plans if plan for label in plan.constraints):
            groups[label.partition("[")[0]].append(label)
        for name, labels in groups.items():
            if len(labels) > _MOST_PRICES:
                for label in labels:
                    del table[f"shadow_price_{label}"]
                table[f"{name}_binds"] = [plan and _binding(plan, labels) for plan in self.plans]
        return [table]


def _binding(plan: Plan, labels: Sequence[str]) -> str:
    reports = [plan.constraints[label] for label in labels if label in plan.constraints]
    return f"{sum(each.binding for each in reports):,} of {len(reports):,}"


def sweep(model: Model, path: str, values: Iterable[float], **options: Any) -> Sweep:
    """Solve once for each value of one number.

    model: the problem to vary.
    path: the number's name, as in `Model.with_values`.
    values: in that number's own unit.
    options: as in `solve`.

    >>> import dcopt
    >>> [round(row["level_store"]) for row in dcopt.sweep(dcopt.paper_model(), "b1", [0.01, 0.1]).rows]
    [611, 570]
    """
    check_model(model)
    points = numbers("values", values if isinstance(values, np.ndarray) else list(values)).tolist()
    for end in (min(points), max(points)):  # so that a bad range fails before any solving
        model.with_values({path: end})
    return _solve_each(model, path, points, lambda value: model.with_values({path: value}), options)


def variants(model: Model, **options: Any) -> Sweep:
    """The model's plan under each mix of lost sales and backorders, with all else as it is.

    model: the problem to vary. Beyond three channels, the mixes are all lost and all backorder.
    options: as in `solve`.

    >>> import dcopt
    >>> len(dcopt.variants(dcopt.paper_model()).plans)
    4
    """
    check_model(model)
    words, width = ("lost", "backorder"), len(model.channels)
    mixes = itertools.product(words, repeat=width) if width <= 3 else [(word,) * width for word in words]
    waits = {
        ", ".join(f"{channel} {word}" for channel, word in zip(model.channels, mix, strict=True)): np.array(mix)
        == "backorder"
        for mix in mixes
    }

    def variant(label: str) -> Model:
        backorder = np.broadcast_to(waits[label], model.shape)
        return replace(model, backorder=backorder, on_hand=np.where(backorder, model.on_hand, model.lowest))

    return _solve_each(model, "unmet", list(waits), variant, options)


def _solve_each(
    model: Model, path: str, values: list[Any], make: Callable[[Any], Model], options: dict[str, Any]
) -> Sweep:
    plans: list[Plan | None] = []
    statuses, warnings = [], dict[str, str]()
    deadline = Deadline.after(options.get("time_limit"))
    for done, value in enumerate(values):
        label = value if isinstance(value, str) else f"{path} = {amount(value)}"
        log.info("solving for %s", label)
        plan, changed = None, None
        try:
            changed = make(value)
            options["time_limit"] = deadline.share(1 / (len(values) - done)).time_limit
            plan = solve(changed, **options)
            status, remarks = plan.status, plan.warnings
        except (InfeasibleError, UnboundedError, InputError) as error:
            if isinstance(error, InputError) and changed is not None:
                raise  # the options are wrong, not this value
            status = {3: "infeasible", 4: "unbounded"}.get(error.exit_code, "invalid")
            remarks = (str(error),)
        plans.append(plan)
        statuses.append(status)
        for remark in remarks:  # the first of each kind is enough
            warnings.setdefault("".join(filter(str.isalpha, remark)), f"First at {label}: {remark}")
    return Sweep(
        model=model,
        path=path,
        values=tuple(values),
        plans=tuple(plans),
        _statuses=statuses,
        warnings=tuple(warnings.values()),
    )
