"""One item's stock effects and base demand: what the data can tell, and what stands out from noise."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from dcopt.common.values import Array
from dcopt.fitting.estimation.regression import Fitted, Regression
from dcopt.fitting.estimation.screen import FEWEST_FOR_EFFECTS, REASONS, residuals, unidentified
from dcopt.fitting.estimation.series import Series

_PERIODS_PER_CONTROL = 3
_FALSE_ALARM = 0.01  # the chance that an item with no true effect gets one
_REPELLING = -5  # standard errors, from which a channel's stock may count against its own demand
NOISE = "it could be noise"
UNLIKELY = f"stock seldom drives its own demand away, so that takes {-_REPELLING} standard errors"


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

    fitted: Fitted | None = None  # None where there is too little to fit a curve to

    def __init__(self, series: Series, controls: Array, stocks: Array, uneven: Array, *, far: bool) -> None:
        """`controls` are as in `Regression`. `stocks` are (periods, channels), NaN for a channel that has none.

        `uneven` marks the channels whose lead time is another. `far` says that the controls ahead are out of reach.
        """
        periods, seen = series.sales.size, int(np.sum(~series.sold_out))
        controls = _independent(controls, periods)
        self.too_short = far or seen < _PERIODS_PER_CONTROL * (controls.shape[1] + 2)
        few = np.array([self.too_short or seen < FEWEST_FOR_EFFECTS])
        codes = unidentified(controls[None, :periods], stocks[None], np.ones((1, periods)), uneven[None], few)[0]
        self.effects = {at: Effect(reason=REASONS[code] or "sales never vary") for at, code in enumerate(codes)}
        if not self.too_short and np.ptp(series.sales):
            active = np.flatnonzero(codes == 0).tolist()
            self._regression = Regression(series, controls, {at: stocks[:, at] for at in active})
            self.fitted = self._regression.fit(active)
            self.effects |= {at: Effect(*each, reason=NOISE) for at, each in self.fitted.effects.items()}

    def keep(self, kept: Mapping[int, str | None]) -> None:
        """Use the effects of these channels, each with any remark, and fit again without the others."""
        if self.fitted is None:
            return
        if len(kept) < len(self.fitted.effects):
            self.fitted = self._regression.fit(list(kept), self.fitted.shape if kept else None)
        for at, (value, _) in self.fitted.effects.items():
            self.effects[at] = replace(self.effects[at], used=float(f"{value:.6g}"), reason=kept[at])


def settle(estimates: Mapping[int, Estimate], channels: int, credible: Mapping[int, Array]) -> None:
    """Decide which effects to use, of an item in so many `channels`. The mappings are by channel.

    A `credible` effect is clear if chance alone would give the item one so strong only once in a hundred
    times. With no clear effect, none is used. With one, the others need the usual 95% only. And
    where a stock clearly draws demand, what it seems to take from another channel is kept on weaker
    evidence still: leaving that out would count moved demand as new, and overstock. That stock
    on show drives its own customers away goes against the model, and needs far stronger evidence.
    """
    scores = {(to, of): effect.score for to, each in estimates.items() for of, effect in each.effects.items()}
    scores |= {(to, of): 0 for (to, of), score in scores.items() if to == of and _REPELLING < score < 0}
    clear = max(abs(score) * credible[to][of] for (to, of), score in scores.items()) > -special.ndtri(
        _FALSE_ALARM / (len(estimates) * channels) / 2
    )
    strong = {pair for pair, score in scores.items() if clear and abs(score) > special.ndtri(0.975)}
    for to, each in estimates.items():
        kept: dict[int, str | None] = {}
        for of in each.effects:
            if (to, of) in strong:
                kept[of] = None
            elif (of, of) in strong and scores[of, of] > 0 and scores[to, of] < -1:
                kept[of] = "weak, but kept to offset that stock's own effect"
        each.keep(kept)


def too_weak_to_repel(estimate: Array, error: Array) -> Array:
    """Which effects of a stock on its own demand pass the usual 95%, but are negative and so not used."""
    return np.asarray((estimate > _REPELLING * error) & (estimate < -special.ndtri(0.975) * error))


def _independent(controls: Array, periods: int) -> Array:
    """The controls that add something to those before them in the first `periods`, scaled to a typical size of 1."""
    kept, weights = controls[:, :0], np.ones((1, periods))
    for column in controls.T:
        past = column[:periods]
        if np.ptp(past) and residuals(past[None, :, None], kept[None, :periods], weights).std() > 1e-6 * past.std():
            kept = np.column_stack([kept, column / (np.ptp(past) if np.unique(past).size == 2 else past.std())])
    return kept
