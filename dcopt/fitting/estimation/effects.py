"""One item's stock effects and base demand: what the data can tell, and what stands out from noise."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import special

from dcopt.common.values import Array
from dcopt.fitting.estimation.regression import Regression
from dcopt.fitting.estimation.series import Series

_FEWEST_FOR_EFFECTS = 30  # periods that did not sell out
_PERIODS_PER_CONTROL = 3
_FALSE_ALARM = 0.01  # the chance that an item with no true effect gets one
_TOGETHER = 0.02  # the least share of a stock's variation that the other stocks must leave unexplained


@dataclass(frozen=True)
class Effect:
    """What one channel's stock does to one demand. `reason` explains a zero, or why a weak effect is used."""

    estimate: float | None = None
    error: float | None = None
    used: float = 0.0
    reason: str | None = None

    @property
    def score(self) -> float:
        return self.estimate / self.error if self.estimate and self.error else 0.0


class Estimate:
    """One channel's demand. It starts with every effect that the data can tell; `keep` settles which are used."""

    base_demand: dict[str, Any]  # in the period to plan for
    shape: str

    def __init__(self, series: Series, controls: Array, stocks: Mapping[int, Array | None]) -> None:
        """`controls` are zero in the period to plan for. `stocks` are by channel, None where there is none."""
        seen, controls, self.remarks = int(np.sum(~series.sold_out)), _independent(controls), list[str]()
        if controls.shape[1] and seen < _PERIODS_PER_CONTROL * (controls.shape[1] + 2):
            controls = controls[:, :0]
            self.remarks.append("there are too few periods for the controls, so they are left out")
        reasons = _unidentified(controls, stocks, few=seen < _FEWEST_FOR_EFFECTS or bool(self.remarks))
        self.effects = {at: Effect(reason=reason) for at, reason in reasons.items()}
        self._regression = None
        if seen < 3 or np.ptp(series.sales[~series.sold_out | (series.sales > 0)]) == 0:
            self._take_as_sold(series, few=seen < 3)
            return
        active = {at: stock for at, stock in stocks.items() if stock is not None and reasons[at] is None}
        self._regression = Regression(series, controls, active)
        self._fitted = self._regression.fit(list(active))
        self.effects |= {at: Effect(*each, reason="it could be noise") for at, each in self._fitted.effects.items()}

    def keep(self, kept: Mapping[int, str | None]) -> None:
        """Use the effects of these channels, each with any remark, and fit again without the others."""
        if self._regression is None:
            return
        if len(kept) < len(self._fitted.effects):
            self._fitted = self._regression.fit(list(kept), self._fitted.shape if kept else None)
        for at, (value, _) in self._fitted.effects.items():
            self.effects[at] = replace(self.effects[at], used=float(f"{value:.6g}"), reason=kept[at])
        self.base_demand, self.shape = self._fitted.base_demand, self._fitted.shape.name

    def _take_as_sold(self, series: Series, *, few: bool) -> None:
        """With nothing to fit a curve to, the sales themselves are all that is known."""
        telling = series.sales[~series.sold_out | (series.sales > 0)]
        values, counts = np.unique(telling if telling.size else series.sales, return_counts=True)
        remark = "too few periods show demand, so sales stand for it" if few else "sales never vary"
        if series.sold_out.any():
            remark += ", and true demand is likely to be higher, since stock ran out"
        self.remarks, self.shape = [remark], "as sold"
        self.base_demand = {"distribution": "samples", "values": values.tolist(), "weights": counts.tolist()}
        self.effects = {at: Effect(reason=each.reason or "sales never vary") for at, each in self.effects.items()}


def settle(estimates: Mapping[int, Estimate]) -> None:
    """Decide which effects of one item to use. `estimates` are by channel.

    An effect is clear if chance alone would give the item one so strong only once in a hundred
    times. With no clear effect, none is used. With one, the others need the usual 95% only. And
    where a stock clearly draws demand, what it seems to take from another channel is kept on weaker
    evidence still: leaving that out would count moved demand as new, and overstock.
    """
    scores = {(to, of): effect.score for to, each in estimates.items() for of, effect in each.effects.items()}
    clear = max(map(abs, scores.values())) > -special.ndtri(_FALSE_ALARM / len(scores) / 2)
    strong = {pair for pair, score in scores.items() if clear and abs(score) > special.ndtri(0.975)}
    for to, each in estimates.items():
        kept: dict[int, str | None] = {}
        for of in each.effects:
            if (to, of) in strong:
                kept[of] = None
            elif (of, of) in strong and scores[of, of] > 0 and scores[to, of] < -1:
                kept[of] = "weak, but kept to offset that stock's own effect"
        each.keep(kept)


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


def _unidentified(controls: Array, stocks: Mapping[int, Array | None], *, few: bool) -> dict[int, str | None]:
    """For each channel's stock, why the data cannot tell its effect, or None if they can."""
    moving = {at: stock for at, stock in stocks.items() if stock is not None and np.ptp(stock)}
    residuals = {at: _residual(stock, controls.T) for at, stock in moving.items()}
    free = {at: each for at, each in residuals.items() if each.std() > 1e-3 * moving[at].std()}

    def reason(at: int) -> str | None:
        if stocks[at] is None:
            return "the history has no stock levels"
        if at not in moving:
            return "stock is constant"
        if few:
            return "there are too few periods that did not sell out"
        if at not in free:
            return "stock follows the controls exactly"
        if (
            _residual(free[at], (each for other, each in free.items() if other != at)).var()
            < _TOGETHER * free[at].var()
        ):
            return "the channels' stocks move together"
        return None

    return {at: reason(at) for at in stocks}
