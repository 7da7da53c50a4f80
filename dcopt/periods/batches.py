"""The plans for many states of one model, found together as one large catalogue."""

from __future__ import annotations

import logging
from dataclasses import replace
from typing import Any

import numpy as np

from dcopt.common.cells import factorize
from dcopt.common.values import Array
from dcopt.errors import InfeasibleError, InputError
from dcopt.model.catalogue import Column, cycle
from dcopt.model.model import Model, take_items
from dcopt.solving.effort import Effort
from dcopt.solving.horizon.stage import ungrouped
from dcopt.solving.options import Options
from dcopt.solving.route import optimise

log = logging.getLogger("dcopt")
_MANY_SOLVES, _MOST_SOLVES = 300, 5000
_MOST_ROWS = 100_000  # of one catalogue
_MOST_KNAPSACKS = 1000  # copies in whole packs under a shared limit, so that one search's budget is enough
_FEW_PATHS = 20  # each of these may have a search of its own
_OPTIONS = Options(effort=Effort(mip_gap=1e-4))  # far below the error of sampling, and several times quicker to prove
_ROUNDED = Options(effort=Effort(mip_gap=1))  # the native solver's first whole plan, for all paths at once
_MOST_BYTES = 100_000_000  # of remembered orders
_COPY = "copy_of_the_model"  # the column by which each copy gets its own limits


class Batches:
    """Orders for any states. A state is that of one item, or of all items where there are constraints."""

    def __init__(self, model: Model, warnings: list[str]) -> None:
        self._model, self._warnings, self._lone_solves = model, warnings, 0
        self._known: dict[tuple[int, bytes], bytes] = {}
        self._width = len(model.items) if model.constraints else 1
        limits = ungrouped(model).constraints
        self._together = not any(each.needs_scenarios for each in limits.values())
        by_copy: dict[str, Any] = {"by": _COPY}
        self._limits = {
            name: each if each.each_row or each.needs_scenarios else replace(each, **by_copy)
            for name, each in limits.items()
        }

    def orders(self, stock: Array, due: Array, period: int) -> Array:
        """`stock` is (paths, items, channels), and `due` has one more axis in front, from one period ahead."""
        item = np.broadcast_to(np.arange(stock.shape[1])[:, None], stock.shape)
        states = np.ascontiguousarray(np.stack([item, stock, *due], axis=-1))
        states = states.reshape(-1, self._width, *states.shape[2:])
        phase = (period - 1) % cycle(self._model)
        keys, copies = factorize(states.reshape(len(states), -1).view(f"V{states[0].nbytes}").ravel().tolist())
        if len(self._known) * (states[0].nbytes + 200) > _MOST_BYTES:
            self._known.clear()
        new = [key for key in keys if (phase, key) not in self._known]
        size = max(_MOST_ROWS // states[0, ..., 0].size, 1) if self._together else 1
        options = _OPTIONS
        if not self._together:
            self._allow(len(new))
        elif self._model.integer and not all(each.each_row for each in self._limits.values()):
            size = min(size, _MOST_KNAPSACKS)
            if len(stock) > _FEW_PATHS:
                options = _ROUNDED
                self._warn(
                    f"With whole packs under a shared limit, more than {_FEW_PATHS} paths play rounded orders, which "
                    "can earn a little less than those of `solve`."
                )
        for start in range(0, len(new), size):
            log.info("period %d: planning state %d of %d", period, start + 1, len(new))
            batch = new[start : start + size]
            found = self._solve(np.frombuffer(b"".join(batch)).reshape(-1, *states.shape[1:]), period, options)
            self._known |= {(phase, key): each.tobytes() for key, each in zip(batch, found, strict=True)}
        orders = np.frombuffer(b"".join(self._known[phase, key] for key in keys)).reshape(len(keys), -1)
        return np.asarray(orders[copies].reshape(stock.shape))

    def _solve(self, states: Array, period: int, options: Options) -> Array:
        rows = states.reshape(-1, *states.shape[2:])
        model = take_items(self._model.in_period(period), rows[:, 0, 0].astype(np.intp))
        copy = np.broadcast_to(np.repeat(np.arange(len(states)), self._width)[:, None], model.shape)
        model = replace(
            model,
            on_hand=rows[:, :, 1],
            on_order=rows[:, :, 2:],
            on_order_total=np.zeros(model.shape),
            columns={**model.columns, _COPY: Column(copy.astype(str).astype(object), copy)} if self._limits else {},
            constraints=self._limits,
        )
        try:
            plan = optimise(model, options)
        except InfeasibleError:
            self._allow(1)
            if len(states) > 1:
                return np.concatenate([self._solve(half, period, options) for half in np.array_split(states, 2)])
            self._warn("On some paths stock on hand ruled out every plan; only backlogs were filled there.")
            return np.asarray(np.maximum(-states[..., 1:].sum(axis=-1), 0))
        if plan.status != "optimal":
            self._warn("In some periods the orders that were played are feasible, but not proved optimal.")
        return plan.orders.reshape(states.shape[:-1])

    def _warn(self, warning: str) -> None:
        if warning not in self._warnings:
            self._warnings.append(warning)

    def _allow(self, solves: int) -> None:
        """Count the solves that serve a single path, or none."""
        before, self._lone_solves = self._lone_solves, self._lone_solves + solves
        if self._lone_solves > _MOST_SOLVES:
            raise InputError(
                f"the policy would need more than {_MOST_SOLVES:,} separate solves, one for each path and period. "
                "Use fewer paths or periods, or play fixed levels."
            )
        if before < _MANY_SOLVES <= self._lone_solves:
            log.warning("The policy needs a solve for each path here, so this is slow. Fewer paths help.")
