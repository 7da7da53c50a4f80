"""The plans for many states of one model, found together as one large catalogue."""

from __future__ import annotations

import logging
from collections.abc import Hashable
from dataclasses import replace
from typing import Any

import numpy as np

from dcopt.common.cells import factorize
from dcopt.common.values import Array
from dcopt.errors import InfeasibleError, InputError
from dcopt.model.catalogue import Column, cycle, has_fees
from dcopt.model.model import Model, take_items, with_stock
from dcopt.model.supply import tariff
from dcopt.solving.effort import Effort
from dcopt.solving.horizon.stage import ungrouped
from dcopt.solving.native.allotment import is_allotted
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
    """Orders for any states. A state is that of one item, or of all items where constraints or fees tie them."""

    def __init__(self, model: Model, warnings: list[str]) -> None:
        self._model, self._warnings, self._lone_solves = model, warnings, 0
        self._known: dict[tuple[Hashable, bytes], bytes] = {}
        self._width = len(model.items) if model.constraints or tariff.under_a_supplier(model).any() else 1
        limits = ungrouped(model).constraints
        self._together = not any(each.needs_scenarios for each in limits.values())
        by_copy: dict[str, Any] = {"by": _COPY}
        self._limits = {
            name: each if each.each_row or each.needs_scenarios else replace(each, **by_copy)
            for name, each in limits.items()
        }
        shared = not all(each.each_row for each in self._limits.values()) or tariff.modes(model).floor.any()
        self._has_knapsacks = (shared or not is_allotted(model)) and (model.integer or has_fees(model))

    def _phase(self, period: int) -> Hashable:
        """What is alike in all periods that have the same plans."""
        model = self._model
        days = model.in_period(period).next_order.tobytes() if model.row_terms else b""
        return (period - 1) % cycle(model), days, period * ("sells_until" in model.row_terms)

    def orders(self, stock: Array, due: Array, period: int) -> Array:
        """`stock` is (paths, items, channels), and `due` has one more axis in front, from one period ahead."""
        item = np.broadcast_to(np.arange(stock.shape[1])[:, None], stock.shape)
        states = np.ascontiguousarray(np.stack([item, stock, *due], axis=-1))
        states = states.reshape(-1, self._width, *states.shape[2:])
        phase = self._phase(period)
        keys, copies = factorize(states.reshape(len(states), -1).view(f"V{states[0].nbytes}").ravel().tolist())
        if len(self._known) * (states[0].nbytes + 200) > _MOST_BYTES:
            self._known.clear()
        new = [key for key in keys if (phase, key) not in self._known]
        size = max(_MOST_ROWS // states[0, ..., 0].size, 1) if self._together else 1
        options = _OPTIONS
        if not self._together:
            self._allow(len(new))
        elif self._has_knapsacks:
            size = min(size, _MOST_KNAPSACKS)
            if len(stock) > _FEW_PATHS:
                options = _ROUNDED
                self._warn(
                    f"With packs or fees under a shared limit or a least value, more than {_FEW_PATHS} paths play "
                    "rounded orders, which can earn a little less than those of `solve`."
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
            with_stock(model, rows[:, :, 1], np.moveaxis(rows[:, :, 2:], 2, 0)),
            **_own_suppliers(model, copy),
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


def _own_suppliers(model: Model, copy: Array) -> dict[str, Any]:
    """The fields that give each copy of the model suppliers of its own."""
    if not tariff.under_a_supplier(model).any():
        return {}
    suppliers = {f"{at} {name}": each for at in range(copy.max() + 1) for name, each in model.suppliers.items()}
    codes = np.where(model.supplier_of < 0, -1, model.supplier_of + copy * len(model.suppliers))
    return {"suppliers": suppliers, "supplier_of": codes}
