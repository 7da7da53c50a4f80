"""The stock effects and base demand of one item in one channel."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import special

from dcopt.analysis.fitting.likelihood import Maximum, maximise
from dcopt.analysis.fitting.shapes import SHAPES, Series, Shape
from dcopt.errors import SolverError
from dcopt.model.values import Array

_FEWEST_FOR_EFFECTS = 30  # periods that did not sell out
_PERIODS_PER_CONTROL = 3
_FALSE_ALARM = 0.01  # the chance that an item with no true effect gets one
_TOGETHER = 0.02  # the least share of a stock's variation that the other stocks must leave unexplained


@dataclass(frozen=True)
class Effect:
    """What one channel's stock does to this demand. `reason` says why it is set to zero, if it is."""

    estimate: float | None = None
    error: float | None = None
    used: float = 0.0
    reason: str | None = None


@dataclass(frozen=True)
class Estimate:
    """Base demand in the period to plan for, and one effect for each channel's stock."""

    base_demand: dict[str, Any]
    shape: str
    effects: Sequence[Effect]
    remarks: Sequence[str] = ()


@dataclass(frozen=True)
class _Candidate:
    shape: Shape
    varying: bool  # whether its spread follows the controls
    found: Maximum


def estimate(series: Series, controls: Array, stocks: Sequence[Array | None], tests: int) -> Estimate:
    """Fit one series. `controls` are zero in the period to plan for; `tests` counts the item's possible effects."""
    seen, remarks = int(np.sum(~series.sold_out)), []
    controls = _independent(controls)
    if controls.shape[1] and seen < _PERIODS_PER_CONTROL * (controls.shape[1] + 2):
        controls = controls[:, :0]
        remarks.append("there are too few periods for the controls, so they are left out")
    effects = [Effect(reason=reason) for reason in _unidentified(series, controls, stocks, bool(remarks))]
    if seen < 3 or np.ptp(series.sales[~series.sold_out | (series.sales > 0)]) == 0:
        return _as_sold(series, effects, seen)

    active = [at for at, effect in enumerate(effects) if effect.reason is None]
    regression = _Regression(series, controls, stocks)
    best = regression.best(active)
    for at, (value, error) in zip(active, regression.effects(best, active), strict=True):
        effects[at] = Effect(value, error, reason="it could be mere noise")
    # Drop the weakest effect until all that are left stand out from noise.
    while active and min(
        ratios := [abs(v) / e for v, e in regression.effects(best, active)]
    ) < -special.ndtri(_FALSE_ALARM / tests / 2):
        del active[int(np.argmin(ratios))]
        best = regression.best(active, [(best.shape, best.varying)] if active else None)
    drawn = 0.0
    for at, (value, _) in zip(active, regression.effects(best, active), strict=True):
        effects[at] = replace(effects[at], used=float(f"{value:.6g}"), reason=None)
        drawn += value * regression.means[at]
    entry = best.shape.entry(regression.planned(best, active), drawn)
    entry = {
        key: float(f"{value:.8g}") if isinstance(value, float) else value for key, value in entry.items()
    }
    return Estimate(entry, best.shape.name, effects, remarks)


def _as_sold(series: Series, effects: list[Effect], seen: int) -> Estimate:
    """With nothing to fit a curve to, the sales themselves are all that is known."""
    telling = series.sales[~series.sold_out | (series.sales > 0)]
    values, counts = np.unique(telling if telling.size else series.sales, return_counts=True)
    remark = (
        "sales never vary, so demand is taken as certain"
        if seen >= 3
        else "there are too few periods to fit, so sales stand for demand"
    )
    if series.sold_out.any():
        remark += ", and true demand is likely to be higher, since stock ran out"
    entry = {"distribution": "samples", "values": values.tolist(), "weights": counts.tolist()}
    return Estimate(
        entry, "as sold", [Effect(reason=each.reason or "sales never vary") for each in effects], [remark]
    )


def _residual(column: Array, others: Iterable[Array]) -> Array:
    basis = np.column_stack([np.ones(column.size), *others])
    return np.asarray(column - basis @ np.linalg.lstsq(basis, column)[0])


def _independent(controls: Array) -> Array:
    """The controls that add something to those before them, each scaled to a typical size of 1."""
    kept: list[Array] = []
    for column in controls.T:
        if np.ptp(column) and _residual(column, kept).std() > 1e-6 * column.std():
            kept.append(column / (np.ptp(column) if np.unique(column).size == 2 else column.std()))
    return np.array(kept).reshape(len(kept), len(controls)).T


def _unidentified(
    series: Series, controls: Array, stocks: Sequence[Array | None], uncontrolled: bool
) -> list[str | None]:
    """For each channel's stock, why the data cannot tell its effect, or None if they can."""
    free = {
        at: _residual(stock, controls.T)
        for at, stock in enumerate(stocks)
        if stock is not None and np.ptp(stock)
    }
    varying = {at: each for at, each in free.items() if each.std() > 1e-3 * np.std(stocks[at])}  # type: ignore[arg-type]

    def reason(at: int) -> str | None:
        if stocks[at] is None:
            return "the history has no stock levels"
        if at not in free:
            return "stock is constant"
        if uncontrolled or np.sum(~series.sold_out) < _FEWEST_FOR_EFFECTS + controls.shape[1]:
            return "there are too few periods that did not sell out"
        if at not in varying:
            return "stock follows the controls exactly"
        if (
            _residual(varying[at], (each for other, each in varying.items() if other != at)).var()
            < _TOGETHER * varying[at].var()
        ):
            return "the channels' stocks move together"
        return None

    return [reason(at) for at in range(len(stocks))]


class _Regression:
    """One series with its regressors. Parameters run: location, effects, then the shape's own."""

    def __init__(self, series: Series, controls: Array, stocks: Sequence[Array | None]) -> None:
        self._series, self._one = series, np.ones((series.sales.size, 1))
        # Fit around the mean of the controls, where estimates are best determined; predict at their zero.
        self._planned = np.append(1.0, -controls.mean(axis=0))
        self._located = np.hstack([self._one, controls - controls.mean(axis=0)])
        self.means = {at: float(stock.mean()) for at, stock in enumerate(stocks) if stock is not None}
        self._centred = {at: stock - self.means[at] for at, stock in enumerate(stocks) if stock is not None}

    def best(self, active: list[int], forms: list[tuple[Shape, bool]] | None = None) -> _Candidate:
        """The form with the best criterion, with the effects of the `active` channels."""
        if forms is None:
            shapes = [
                shape
                for kind in SHAPES
                if (shape := kind(self._series)).suits and (shape.takes_effects or not active)
            ]
            varied = [shape for shape in shapes if shape.spread_may_vary and self._located.shape[1] > 1]
            forms = [(shape, False) for shape in shapes] + [(shape, True) for shape in varied]
        best: _Candidate | None = None
        for shape, varying in forms:
            rival = np.inf if best is None else best.found.criterion
            found = self._fit(shape, varying, active, rival)
            if found is not None and found.criterion < rival:
                best = _Candidate(shape, varying, found)
        if best is None:
            raise SolverError("no distribution could be fitted. Look for extreme values in its sales.")
        return best

    def _designs(self, shape: Shape, varying: bool, active: list[int]) -> list[Array]:
        shift = (
            np.array([self._centred[at] / self._centred[at].std() for at in active])
            .reshape(-1, len(self._one))
            .T
        )
        return [
            self._located,
            shift,
            *[self._located if varying else self._one, self._one, self._one][: shape.extras],
        ]

    def _fit(self, shape: Shape, varying: bool, active: list[int], rival: float) -> Maximum | None:
        designs = self._designs(shape, varying, active)
        precisions = [0.02, 0.0, 0.1, 0.5, 0.5]
        precision = np.repeat(precisions[: len(designs)], [each.shape[1] for each in designs])
        return maximise(shape.log_chance, designs, np.zeros(precision.size), precision, rival)

    def effects(self, candidate: _Candidate, active: list[int]) -> list[tuple[float, float]]:
        """Each active effect and its standard error, in units of demand per unit of stock."""
        found, first = candidate.found, self._located.shape[1]
        scales = [self._series.spread / self._centred[at].std() for at in active]
        return [
            (float(found.estimates[at] * s), float(np.sqrt(found.covariance[at, at]) * s))
            for at, s in enumerate(scales, first)
        ]

    def planned(self, candidate: _Candidate, active: list[int]) -> Array:
        """The indices in the period to plan for, with stock at its mean."""
        designs = self._designs(candidate.shape, candidate.varying, active)
        parts = np.split(candidate.found.estimates, np.cumsum([each.shape[1] for each in designs])[:-1])
        indices = [
            self._planned @ part if each is self._located else part.sum()
            for each, part in zip(designs, parts, strict=True)
        ]
        return np.array([indices[0], 0.0, *indices[2:]])
