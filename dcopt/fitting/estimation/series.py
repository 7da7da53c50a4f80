"""The sales of one item in one channel, and what they say about each period's demand."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dcopt.common.values import Array
from dcopt.fitting.forecasting.sales import common_step


@dataclass(frozen=True, eq=False)
class Series:
    """Where a period `sold_out`, demand was at least the sales. None is negative."""

    sales: Array
    sold_out: Array

    @cached_property
    def step(self) -> float:
        """The unit in which nearly all sales come, such as 1, a six-pack or a quarter kilo; 0 if there is none."""
        return float(common_step(self.sales[:, None], ~self.sold_out[:, None])[0])

    @cached_property
    def counts(self) -> Array:
        """Sales in steps. A sell-out between two steps shows demand of at least the higher one."""
        return np.where(self.sold_out, np.ceil(self.sales / self.step - 1e-6), np.round(self.sales / self.step))

    @cached_property
    def centre(self) -> float:
        return float(self.sales.mean())

    @cached_property
    def spread(self) -> float:
        return float(self.sales.std()) or abs(self.centre) or 1.0

    @cached_property
    def ends(self) -> Array:
        """(2, periods): the interval that held each period's demand. No sales means demand of zero or less."""
        sales, half = (self.counts * self.step, self.step / 2) if self.step else (self.sales, 1e-3 * self.spread)
        low = np.where(sales == 0, -np.inf, sales - half)
        return np.array([low, np.where(self.sold_out, np.inf, sales + half)])
