"""One series with its regressors, fitted in every form that suits it."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from dcopt.common.values import Array
from dcopt.errors import SolverError
from dcopt.fitting.estimation.likelihood import Maximum, maximise
from dcopt.fitting.estimation.series import Series
from dcopt.fitting.estimation.shapes import Shape, shapes_for

# The weak priors' precision on location, effects, spread, and each further parameter.
_PRECISIONS = (0.02, 0.0, 0.1, 0.5, 0.5, 0.5)


@dataclass(frozen=True)
class Fitted:
    """The best form for some effects, and each effect's estimate and standard error by channel."""

    shape: Shape
    effects: dict[int, tuple[float, float]]
    demands: list[dict[str, Any]]  # the `base_demand` of each period ahead


class Regression:
    """`controls` have a row for each period of the series, and then for each one ahead. `stocks` are by channel."""

    def __init__(self, series: Series, controls: Array, stocks: Mapping[int, Array]) -> None:
        self._series, self._stocks, self._one = series, stocks, np.ones((series.sales.size, 1))
        # Fit around the mean of the controls, where estimates are best determined.
        centred = np.column_stack([np.ones(len(controls)), controls - controls[: series.sales.size].mean(axis=0)])
        self._located, self._ahead = np.split(centred, [series.sales.size])

    def fit(self, active: list[int], shape: Shape | None = None) -> Fitted:
        """With the effects of the `active` channels: in this shape, or else the best by Akaike's criterion."""
        best: tuple[Shape, Maximum] | None = None
        controls = self._located.shape[1] - 1
        for each in [shape] if shape else shapes_for(self._series, effects=bool(active), controls=controls):
            designs, rival = self._designs(each, active), np.inf if best is None else best[1].criterion
            precision = np.repeat(_PRECISIONS[: len(designs)], [design.shape[1] for design in designs])
            found = maximise(each.log_chance, designs, np.zeros(precision.size), precision, rival)
            if found is not None and found.criterion < rival:
                best = each, found
        if best is None:
            raise SolverError("no distribution could be fitted. Look for extreme values in its sales.")
        return self._read(*best, active)

    def _designs(self, shape: Shape, active: list[int]) -> list[Array]:
        scores = [(self._stocks[at] - self._stocks[at].mean()) / self._stocks[at].std() for at in active]
        own = [self._located if shape.spread == "free" else self._one, *[self._one] * 3]
        return [self._located, np.reshape(scores, (len(active), len(self._one))).T, *own[: shape.parameters]]

    def _read(self, shape: Shape, found: Maximum, active: list[int]) -> Fitted:
        effects, errors = {}, np.sqrt(np.diag(found.covariance))
        for place, at in enumerate(active, self._located.shape[1]):
            scale = self._series.spread / self._stocks[at].std()
            effects[at] = float(found.estimates[place] * scale), float(errors[place] * scale)
        designs = self._designs(shape, active)
        parts = np.split(found.estimates, np.cumsum([design.shape[1] for design in designs])[:-1])
        drawn, demands = sum(effect * self._stocks[at].mean() for at, (effect, _) in effects.items()), []
        for row in self._ahead:
            indices = [row @ p if d is self._located else p.sum() for d, p in zip(designs, parts, strict=True)]
            entry = shape.entry(np.array([indices[0], 0.0, *indices[2:]]), drawn)  # with stock at its mean
            demands.append({k: float(f"{v:.8g}") if isinstance(v, float) else v for k, v in entry.items()})
        return Fitted(shape, effects, demands)
