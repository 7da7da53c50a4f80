"""The error of sampled plans against the size of the sample."""

from __future__ import annotations

import logging
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from dcopt.common.display import Result, Table, table_of
from dcopt.common.values import count
from dcopt.model.arrival.equivalent import at_arrival
from dcopt.model.model import Model
from dcopt.model.profit import profit
from dcopt.model.sampling import SAMPLINGS
from dcopt.model.scenarios import MOST_SAMPLED_VALUES
from dcopt.solving.confidence import other_seeds
from dcopt.solving.options import Options
from dcopt.solving.route import optimise

log = logging.getLogger("dcopt")


@dataclass(frozen=True, repr=False, kw_only=True)
class Convergence(Result):
    """The error of sampled plans, from `convergence`.

    rows: for each kind of sampling and sample size, the mean `distance` from the optimal levels in units, and the mean
        `profit_lost` per period.
    repeats: the number of seeds behind each mean.

    >>> import dcopt
    >>> list(dcopt.convergence(dcopt.paper_model(), sizes=[10], repeats=2).rows[0])
    ['sampling', 'samples', 'distance', 'profit_lost']
    """

    repeats: int
    _rows: Sequence[dict[str, Any]]
    warnings: tuple[str, ...] = ()

    def _heading(self) -> str:
        return f"Error against sample size (means over {self.repeats} seeds)"

    def _table(self) -> Table:
        return table_of(self._rows)

    def _summary(self) -> dict[str, Any]:
        return {"repeats": self.repeats}


def convergence(model: Model, *, sizes: Sequence[int] | None = None, repeats: int = 20, seed: int = 0) -> Convergence:
    """How far sampled plans fall from the exact optimum, for random and for stratified sampling.

    model: the problem to sample.
    sizes: the numbers of scenarios; by default from 10 to 10,000, as far as the model's size allows.
    repeats, seed: how many samples of each size, and the seed from which theirs follow.

    >>> import dcopt
    >>> few, many = dcopt.convergence(dcopt.paper_model(), sizes=[10, 1000], repeats=3).rows[:2]
    >>> many["profit_lost"] < few["profit_lost"]
    True
    """
    exact, rows = optimise(model, Options(method="exact")), []
    if sizes is None:
        sizes = [
            n for n in (10, 30, 100, 300, 1000, 3000, 10_000) if n * model.present.size <= MOST_SAMPLED_VALUES / 10
        ]
    seeds = other_seeds(count("seed", seed, 0), count("repeats", repeats))
    for sampling in SAMPLINGS:
        for size in sizes:
            log.info("%s sampling, %d samples", sampling, size)
            plans = [optimise(model, Options(samples=size, seed=each, sampling=sampling)) for each in seeds]
            distance = np.mean([np.abs(plan.levels - exact.levels).max() for plan in plans])
            lost = np.mean([exact.objective - profit(at_arrival(model), plan.levels) for plan in plans])
            rows.append(
                {"sampling": sampling, "samples": size, "distance": float(distance), "profit_lost": float(lost)}
            )
    return Convergence(repeats=repeats, _rows=rows, warnings=model.warnings)
