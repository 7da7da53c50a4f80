"""From a draw on which a formula is wrong to a small one: few items, then round numbers.

Each step tries many changes at once, and halves them when the fault goes away, as in delta debugging.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from dcopt.analysis.referee.inputs import Inputs, inputs_of, with_inputs
from dcopt.analysis.referee.keys import Unit
from dcopt.analysis.referee.ranks import keeps_ranks
from dcopt.analysis.referee.trial import Trial
from dcopt.common.values import Array
from dcopt.errors import InputError
from dcopt.model.limit import Constraint
from dcopt.model.model import Model, take_items
from dcopt.model.problem import Problem
from dcopt.model.selection import spelling

_MOST_ATTEMPTS = 60  # in each step; finding two items among 10,000 takes about 50
_KEPT_LOSS = 0.01  # of the first loss, so that a plain fault is not shrunk to a borderline one
_DIGITS = (1, 2, 3, 4)
_ROUND = 2  # digits; a given number with no more is left as the user wrote it


@dataclass
class _Search:
    """The smallest trial so far that fails as the first one did."""

    judge: Callable[[Model], Trial]
    first: Trial
    trial: Trial

    def accepts(self, make: Callable[[], Model]) -> bool:
        try:
            trial = self.judge(make())
        except InputError:
            return False
        alike = trial.cause == self.first.cause if trial.outcome == "raised" else trial.outcome == self.first.outcome
        if fails := alike and trial.loss >= _KEPT_LOSS * self.first.loss:
            self.trial = trial
        return fails


def shrunk(trial: Trial, judge: Callable[[Model], Trial], given: Model, drawn: Sequence[Model]) -> Trial:
    """A simpler trial with the same outcome. Its numbers keep their orderings, and lie within those of `drawn`."""
    search = _Search(judge, trial, trial)
    items = _drop_items(search)

    def part(model: Model) -> Inputs:
        return inputs_of(model if items.size == len(given.items) else _only(model, items))

    inputs = inputs_of(search.trial.model)
    start = _flat(inputs, inputs)
    low, high = _hull(inputs, part(trial.model), map(part, drawn))
    written = _flat(inputs, part(given))
    # A range may have broken an ordering of the given model, and a draw breaks its ties. Either set of ranks will do.
    orderings = [inputs, _unflat(inputs, np.where(np.isnan(written), start, written))]
    settled = np.concatenate([np.ravel(~each.in_use | (each.key.unit is Unit.FIXED)) for each in inputs.values()])
    restored = np.where(_rounded(written, _ROUND) == written, written, np.nan)
    for wish in [restored, *(_rounded_within(start, digits, low, high) for digits in _DIGITS)]:
        settled |= _move_numbers(search, orderings, np.where(~settled & (wish >= low) & (wish <= high), wish, np.nan))
    return search.trial


def _as_many_as_hold(changes: Array, attempt: Callable[[Array], bool]) -> None:
    """Attempt all of the changes together, and else each half in turn."""
    waiting = [changes] if changes.size else []
    for _ in range(_MOST_ATTEMPTS):
        if not waiting:
            return
        some = waiting.pop()
        if not attempt(some) and some.size > 1:
            waiting += np.array_split(some, 2)


def _drop_items(search: _Search) -> Array:
    """The places of the items that are left. A model's own terms may hold arrays by item, so then all stay."""
    whole = search.first
    kept = np.arange(len(whole.model.items))

    def attempt(dropped: Array) -> bool:
        nonlocal kept
        rest = np.setdiff1d(kept, dropped)
        if accepted := bool(rest.size) and search.accepts(lambda: _with_limits_moved(whole, rest)):
            kept = rest
        return accepted

    if not whole.model.terms:
        _as_many_as_hold(np.flatnonzero([item != whole.item for item in whole.model.items]), attempt)
    return kept


def _only(model: Model, items: Array) -> Model:
    """These items, with the suppliers and the constraints that still concern them."""
    part = take_items(model, items)
    used = np.unique(part.supplier_of[part.present & (part.supplier_of >= 0)])
    suppliers = {name: each for at, (name, each) in enumerate(part.suppliers.items()) if at in used}
    places = np.where(np.isin(part.supplier_of, used), np.searchsorted(used, part.supplier_of), -1)
    part = replace(part, suppliers=suppliers, supplier_of=places)
    narrowed = {name: _narrowed(each, part) for name, each in model.constraints.items()}
    return replace(part, constraints={name: each for name, each in narrowed.items() if each is not None})


def _narrowed(constraint: Constraint, part: Model) -> Constraint | None:
    """The constraint without the groups that are gone. None if it no longer fits the model."""
    try:
        if by := constraint.grouped_by:
            labels = {spelling(by, label) for label in constraint.groups(part).labels or ()}
            tables = {side: limit for side, limit in constraint.limits() if isinstance(limit, Mapping)}
            for side, table in tables.items():
                left = {label: limit for label, limit in table.items() if spelling(by, label) in labels}
                constraint = replace(constraint, **{side: left or None})
        constraint.check(part)
    except InputError:
        return None
    return constraint


def _with_limits_moved(whole: Trial, items: Array) -> Model:
    """These items, with each limit on a total as far from their optimal levels as it was from those of all items."""
    assert whole.optimum is not None
    part = _only(whole.model, items)
    totals = {name: each for name, each in part.constraints.items() if not (each.each_row or each.grouped_by)}
    if not totals:
        return part
    problem = Problem.of(part)
    moved = {}
    for name, each in totals.items():
        shift = each.values(problem, whole.optimum.levels[items]).item() - whole.optimum.constraints[name].value
        moved[name] = replace(each, **{side: np.clip(limit + shift, *each.span) for side, limit in each.limits()})
    return part.with_constraints(**moved)


def _flat(like: Inputs, inputs: Inputs) -> Array:
    """All numbers in one line, laid out as `like` is. They are NaN where `inputs` has none that match."""
    return np.concatenate(
        [
            inputs[name].values.ravel()
            if name in inputs and inputs[name].values.shape == each.values.shape
            else np.full(each.values.size, np.nan)
            for name, each in like.items()
        ]
    )


def _unflat(like: Inputs, numbers: Array) -> Inputs:
    """The inverse of `_flat`."""
    parts = np.split(numbers, np.cumsum([each.values.size for each in like.values()])[:-1])
    pairs = zip(like.items(), parts, strict=True)
    return {name: each._replace(values=part.reshape(each.values.shape)) for (name, each), part in pairs}


def _hull(inputs: Inputs, as_drawn: Inputs, drawn: Iterable[Inputs]) -> tuple[Array, Array]:
    """The least and the greatest that each number has been. A limit that has moved with the items is free."""
    low = high = own = _flat(inputs, inputs)
    for each in drawn:
        values = _flat(inputs, each)
        low = np.fmin(low, values)
        high = np.fmax(high, values)
    moved = own != _flat(inputs, as_drawn)
    return np.where(moved, -np.inf, low), np.where(moved, np.inf, high)


def _rounded(values: Array, digits: int) -> Array:
    return np.array([float(f"{value:.{digits}g}") for value in values.tolist()])


def _rounded_within(values: Array, digits: int, low: Array, high: Array) -> Array:
    """The nearest round number; or, if that is out of bounds, the one on the other side."""
    nearest = _rounded(values, digits)
    with np.errstate(divide="ignore", invalid="ignore"):  # for zeros, and for numbers that are not in use
        step = 10 ** (np.floor(np.log10(np.abs(values))) + 1 - digits)
        other = _rounded(nearest + np.sign(values - nearest) * step, digits)
    return np.where((nearest >= low) & (nearest <= high), nearest, other)


def _move_numbers(search: _Search, orderings: Sequence[Inputs], wish: Array) -> Array:
    """Move as many numbers as can be to their wish, unless that is NaN. Says which are there."""
    like = orderings[0]

    def numbers() -> Array:
        return _flat(like, inputs_of(search.trial.model))

    def attempt(places: Array) -> bool:
        moved = numbers()
        moved[places] = wish[places]
        changes = {name: each.values for name, each in _unflat(like, moved).items()}
        ranked = any(keeps_ranks(each, changes) for each in orderings)
        return ranked and search.accepts(lambda: with_inputs(search.trial.model, changes))

    _as_many_as_hold(np.flatnonzero(~np.isnan(wish) & (wish != numbers())), attempt)
    return np.asarray(wish == numbers())
