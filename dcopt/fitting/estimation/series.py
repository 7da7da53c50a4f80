"""The sales of one item in one channel, and what they say about each period's demand."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dcopt.common.values import Array

INTERMITTENT = 0.2  # the share of zeros from which they are part of ordinary demand


@dataclass(frozen=True, eq=False)
class Series:
    """Where a period `sold_out`, demand was at least the sales."""

    sales: Array
    sold_out: Array

    @cached_property
    def step(self) -> float:
        """The unit in which nearly all sales come, such as 1, a six-pack or a quarter kilo; 0 if there is none."""
        seen = self.sales[~self.sold_out]
        values, counts = np.unique(seen, return_counts=True)
        common = values[counts > 1]
        for step in (float(np.diff(common).min()) if common.size > 1 else 0.0, 1.0):
            step = float(f"{step:.9g}")
            if step and np.mean(np.abs(seen / step - np.round(seen / step)) < 1e-6) >= 0.9:
                return step
        return 0.0

    @cached_property
    def counts(self) -> Array:
        """Sales in steps. A sell-out between two steps shows demand of at least the higher one."""
        return np.where(self.sold_out, np.ceil(self.sales / self.step - 1e-6), np.round(self.sales / self.step))

    @cached_property
    def never_negative(self) -> bool:
        return bool(self.sales.min() >= 0)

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
        low = np.where((sales == 0) & self.never_negative, -np.inf, sales - half)
        return np.array([low, np.where(self.sold_out, np.inf, sales + half)])

    def closed(self) -> Array:
        """Periods with no sales at all, where they are few and all others sold far more."""
        zero, others = (self.sales == 0) & ~self.sold_out, self.sales[self.sales != 0]
        if not zero.any() or others.size < 30 or zero.mean() >= INTERMITTENT:
            return np.zeros(zero.size, bool)
        return np.asarray(zero & (others.min() > max(3 * self.step, 0.15 * float(np.median(others)))))
