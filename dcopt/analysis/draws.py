"""Random models around a given one, on which to try a formula. Each keeps its form and its orderings."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace

import numpy as np

from dcopt.analysis.referee.inputs import DEMAND, Input, Inputs, demand_parameters, inputs_of, with_inputs
from dcopt.analysis.referee.keys import Unit
from dcopt.analysis.referee.ranks import in_order, with_ranks_kept
from dcopt.analysis.referee.tightening import with_binding_capacity, with_binding_total
from dcopt.common.values import Array
from dcopt.errors import InputError
from dcopt.model.catalogue import arrivals
from dcopt.model.model import Model
from dcopt.model.timing import MOST_PERIODS

Ranges = Mapping[str, tuple[float, float]]

_TRIES = 200  # of a whole model
_TRIES_OF_A_ROW = 20  # of its demand; at least one in four is valid as a rule
_GROWTH = 3  # spreads, by which a capacity may rise


def models_around(
    model: Model, draws: int, spread: float, ranges: Ranges, seed: int, tighten: bool = True
) -> Iterator[Model]:
    """The model itself unless there are ranges, then drawn ones.

    With `tighten`, a capacity binds in every third. Unless there are ranges, a limit on a total does in the one before.
    """
    rng = np.random.default_rng(seed)
    for at in range(draws):
        drawn = model if at == 0 and not ranges else _valid(model, spread, ranges, rng)
        if tighten and at % 3 == 1 and not ranges:
            drawn = with_binding_total(drawn, rng)
        if tighten and at % 3 == 2:
            drawn = with_binding_capacity(drawn, rng)
        yield drawn


def _valid(model: Model, spread: float, ranges: Ranges, rng: np.random.Generator) -> Model:
    for _ in range(_TRIES):
        try:
            if ranges:
                return model.with_values({path: rng.uniform(*span) for path, span in ranges.items()})
            return with_inputs(model, _Dice(model, spread, rng).inputs()) if spread else model
        except InputError as error:
            last = error
    raise InputError(f"no valid model came out of {_TRIES} draws. The last one failed with: {last}")


@dataclass(frozen=True)
class _Dice:
    """Draws each number of a model within `spread` of what it is."""

    model: Model
    spread: float
    rng: np.random.Generator

    def inputs(self) -> dict[str, Array]:
        given = inputs_of(self.model)
        demand = {name: given.pop(name) for name in list(given) if name.startswith(DEMAND)}
        periods = {name: given.pop(name) for name in list(given) if given[name].key.unit is Unit.PERIODS}
        drawn = self._ranked(given) | self._demand(demand) | self._periods(periods)
        for name, each in given.items():
            if name.startswith("constraints.") and name.endswith(".limit"):  # a min that equals its max stays equal
                distinct, first, codes = np.unique(each.values, return_index=True, return_inverse=True)
                drawn[name] = in_order(distinct, drawn[name][first])[codes]
        return drawn

    def _ranked(self, given: Inputs) -> dict[str, Array]:
        return with_ranks_kept(given, {name: self._numbers(each) for name, each in given.items()})

    def _numbers(self, given: Input) -> Array:
        if not given.in_use.any():  # so that a new key leaves the draws of models without it as they were
            return given.values
        values = np.where(given.in_use, given.values, 0)
        low, high = (0, _GROWTH * self.spread) if given.key.grows else (-self.spread, self.spread)
        drawn = values * (1 + self.rng.uniform(low, high, values.shape))
        match given.key.unit:
            case Unit.SHARE:
                drawn = drawn / (drawn + (1 - values))
            case Unit.COUNT:
                drawn = np.where(values == 1, 1, self._whole(values, drawn, least=2))
            case Unit.STOCK:
                counted = self.model.base_demand.discrete | (self.model.case_pack > 0)
                drawn = np.where(counted.T, self._whole(values, drawn).T, drawn.T).T
            case Unit.VALUES:
                drawn = self._reshaped(given.values)
            case Unit.FIXED:
                drawn = values
        return np.where(given.in_use, drawn, given.values)

    def _whole(self, given: Array, drawn: Array, least: int = 1) -> Array:
        """Whole where the given number is. Rounding is at random, so that small counts vary too."""
        rounded = np.floor(np.abs(drawn) + self.rng.random(drawn.shape))
        return np.where(given == np.round(given), np.sign(given) * np.maximum(rounded, least), drawn)

    def _reshaped(self, values: Array) -> Array:
        """Each row's list is scaled, and raised to a power. Its order stays, and so joint scenarios stay joint."""
        sizes = np.abs(np.nan_to_num(values))
        largest = np.maximum(sizes.max(axis=2, keepdims=True), np.finfo(float).tiny)
        factor, power = 1 + self.rng.uniform(-self.spread, self.spread, (2, *largest.shape))
        drawn = np.sign(values) * factor * largest * (sizes / largest) ** power
        # Counts that are bought in packs stay counts.
        counted = (self.model.case_pack > 0) & np.all(sizes == np.round(sizes), axis=2)
        return np.asarray(np.where(counted[:, :, None], np.round(drawn), drawn))

    def _demand(self, given: Inputs) -> dict[str, Array]:
        """Each parameter varies by itself. A row is drawn until it is valid, or else stays as it is."""
        found = {name: each.values for name, each in given.items()}
        left = np.ones(self.model.shape, bool)
        for _ in range(_TRIES_OF_A_ROW):
            drawn = self._ranked(given)
            valid = left & self.model.base_demand.admits(demand_parameters(drawn))
            found = {name: np.where(valid.T, drawn[name].T, found[name].T).T for name in given}
            left &= ~valid
            if not left.any():
                break
        return found

    def _periods(self, given: Inputs) -> dict[str, Array]:
        """Each distinct number of each key moves by whole periods.

        So the rows of a supplier keep one order day, and channels that affect each other keep one lead time.
        """
        moving = {name: each.in_use & (each.values > 0) for name, each in given.items()}
        distinct = [np.unique(each.values[moving[name]]) for name, each in given.items()]
        before = np.concatenate([[], *distinct])
        reach = np.maximum(np.floor(self.spread * before), 1)
        after = in_order(before, before + self.rng.integers(-reach, reach + 1))
        parts = np.split(after, np.cumsum([each.size for each in distinct], dtype=int))[:-1]
        drawn = {}
        for (name, each), old, new in zip(given.items(), distinct, parts, strict=True):
            codes = np.searchsorted(old, each.values[moving[name]])
            np.maximum.at(new, codes, self._fewest_periods(name, each)[moving[name]])
            drawn[name] = each.values.copy()
            drawn[name][moving[name]] = np.minimum(new, MOST_PERIODS)[codes]
        return drawn

    def _fewest_periods(self, name: str, given: Input) -> Array:
        """A key stays in use, and what is on its way still comes before today's order."""
        if name != "lead_time":
            return np.full(given.values.shape, given.key.default + 1 if np.isfinite(given.key.default) else 1)
        due = arrivals(replace(self.model, on_order_total=np.empty(0)))  # a total is spread over any lead time
        last = np.max(np.arange(len(due))[:, None, None] * (due > 0), axis=0)
        return np.asarray(np.minimum(last + 1, given.values))
