"""What sampling costs: a confidence bound for one plan, and error against sample size."""

from __future__ import annotations

import logging
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import special

from dcopt.errors import InputError
from dcopt.model import profit
from dcopt.model.demand import Demand
from dcopt.model.display import Result, Table, table_of
from dcopt.model.model import Model
from dcopt.model.plan import GapBound, Plan
from dcopt.model.problem import MOST_SAMPLED_VALUES, SAMPLINGS, check_model, sample
from dcopt.model.values import chance, count
from dcopt.solving.options import Options
from dcopt.solving.route import optimise

log = logging.getLogger("dcopt")


def other_seeds(seed: int, how_many: int) -> list[int]:
    """Seeds whose streams are independent of each other and of `seed`'s own."""
    return [int(each.generate_state(1, np.uint64)[0]) for each in np.random.SeedSequence(seed).spawn(how_many)]


def solve_with_bound(model: Model, options: Options, confidence: float, replications: int) -> Plan:
    """A sampled plan, and the multiple-replications bound of Mak, Morton and Wood (1999) on what it loses.

    On fresh scenarios, their own optimum less the plan's value overestimates the true gap on average.
    """
    check_model(model)
    confidence, replications = (
        chance("confidence", confidence),
        count("replications", replications, 2, 100_000),
    )
    if not options.sampled:
        raise InputError("confidence bounds the error of a sampled plan. Use method 'saa', or leave it out.")
    for name, constraint in model.constraints.items():
        if constraint.concave:
            raise InputError(
                f"the confidence bound cannot take {name}, because a {constraint.kind} limit moves with the sample."
            )
    plan = optimise(model, options)
    assert plan.samples is not None
    gaps = []
    for at, seed in enumerate(other_seeds(options.seed, replications), 1):
        log.info("replication %d of %d", at, replications)
        scenarios = sample(model, plan.samples, seed=seed, sampling=options.sampling)
        best = optimise(model, replace(options, samples=None, scenarios=scenarios))
        ceiling = best.objective + abs(best.objective) * (best.gap or 0)
        gaps.append(max(ceiling - profit.profit(model, plan.levels, Demand.from_scenarios(scenarios)), 0))
    margin = special.stdtrit(replications - 1, confidence) * np.std(gaps, ddof=1) / np.sqrt(replications)
    estimate = float(np.mean(gaps))
    bound = GapBound(
        confidence=confidence, bound=estimate + float(margin), estimate=estimate, replications=replications
    )
    return replace(plan, gap_bound=bound)


@dataclass(frozen=True, repr=False, kw_only=True)
class Convergence(Result):
    """For each kind of sampling and sample size, the mean `distance` from the optimum and `profit_lost`."""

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
    """How far sampled plans fall from the exact optimum, for random and for stratified sampling."""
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
            lost = np.mean([exact.profit - plan.profit for plan in plans])
            rows.append(
                {
                    "sampling": sampling,
                    "samples": size,
                    "distance": float(distance),
                    "profit_lost": float(lost),
                }
            )
    return Convergence(repeats=repeats, _rows=rows)
