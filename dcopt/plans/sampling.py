"""Warnings for a plan made on scenarios, where the model's own demand tells another story."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from dcopt.common.display import amount, money
from dcopt.common.values import Array
from dcopt.model import profit
from dcopt.model.arrival.equivalent import as_given
from dcopt.model.catalogue import first_row
from dcopt.model.constraints import CVaR
from dcopt.model.elastic.power import per_scale, scales
from dcopt.model.problem import Problem
from dcopt.plans.limits import constraint_reports

_FALSE_ALARM = 1e-6  # the chance that a fair sample of the model is taken for other demand
_FRESH_VALUES, _MOST_FRESH, _FRESH_SEED = 500_000, 50_000, 2**31 - 1


def sampling_warnings(problem: Problem, levels: Array) -> Iterator[str]:
    """What holds on the scenarios alone."""
    if problem.scenarios is not None and not problem.exhaustive:
        yield from _other_demand(problem, problem.scenarios, levels)
        yield from _unmet_outside_sample(problem, problem.scenarios, levels)


def _other_demand(problem: Problem, scenarios: Array, levels: Array) -> Iterator[str]:
    model, given, own = problem.model, problem.demand, problem.model.demand
    if not (differs := _plainly_differs(problem, scenarios)).any():
        return
    apart = np.abs(given.mean - own.mean) + np.abs(_deviation(problem, given=True) - _deviation(problem, given=False))
    at = int(np.argmax(np.where(differs, apart / problem.size, -1)))
    z = per_scale(profit.cover(model, levels), scales(model, levels))
    means = given.mean.flat[at], own.mean.flat[at]
    change = f" ({means[0] / means[1] - 1:+.1%})" if means[1] > 0 else ""
    yield (
        f"The scenarios differ from the model's own demand for {first_row(model, differs)[1]}. For "
        f"{model.label(at)}, their mean is {amount(means[0], 4)} against the model's {amount(means[1], 4)}{change}, "
        f"and the service level on them is {given.cdf(z + 1e-7 * problem.size).flat[at]:.1%} against "
        f"{profit.service_levels(model, levels).flat[at]:.1%}. Service-level promises and the figures shown follow the "
        f"model's demand. On the scenarios, profit is {money(profit.profit(model, levels, given))}. "
        "To make them the model's demand, use model.with_demand."
    )


def _deviation(problem: Problem, *, given: bool) -> Array:
    """The mean distance of demand from its mean, which is twice the shortage there."""
    demand = problem.demand if given else problem.model.demand
    return 2 * demand.shortage(demand.mean)


def _plainly_differs(problem: Problem, scenarios: Array) -> Array:
    """The rows whose mean or shape is further from the model's than sampling would put it."""
    own, n = problem.model.demand, scenarios.shape[-1]
    surprise = np.log(2 * own.mean.size / _FALSE_ALARM)
    points = own.quantile(np.array([0.02, 0.15, 0.5, 0.85, 0.98])[:, None, None]) + 1e-9 * problem.size
    # The inequality of Dvoretzky, Kiefer and Wolfowitz holds for any distribution.
    shape = np.abs(problem.demand.cdf(points) - own.cdf(points)).max(axis=0) > np.sqrt(surprise / (2 * n))
    shift, error = np.abs(problem.demand.mean - own.mean), np.sqrt(2 * surprise / n)
    mean = shift > np.maximum(1.25 * _deviation(problem, given=False) * error, 1e-3 * problem.size)
    if mean.any():  # a skewed sample's mean is far from normal, so it must pass two measures of its spread
        mean &= shift > scenarios.std(axis=-1) * error
    return np.asarray((shape | mean) & problem.model.present)


def _far_above_its_floor(problem: Problem, scenarios: Array, floor: CVaR, levels: Array) -> bool:
    """Whether fresh scenarios, which take long to draw, could hardly break the floor."""
    worst, mean = (replace(floor, tail=tail).values(problem, levels).item() for tail in (floor.tail, 1))
    error = (mean - worst) / np.sqrt(floor.tail * scenarios.shape[-1])
    return bool(floor.tail <= 0.5 and worst - floor.min > 10 * error and not _plainly_differs(problem, scenarios).any())


def _unmet_outside_sample(problem: Problem, scenarios: Array, levels: Array) -> Iterator[str]:
    model = problem.model
    for name, constraint in model.constraints.items():
        if not constraint.concave:  # then it does not depend on the scenarios
            continue
        outside, source = Problem(model), "under the model's own demand"
        if isinstance(constraint, CVaR):
            if _far_above_its_floor(problem, scenarios, constraint, levels):
                continue
            n = min(max(_FRESH_VALUES // model.present.size, scenarios.shape[-1]), _MOST_FRESH)
            outside = Problem.of(as_given(model), n, seed=_FRESH_SEED)
            source = f"on {n:,} fresh ones from the model's own demand"
        outside = outside.with_only({name: constraint})
        allowed = 1e-4 * np.max(constraint.scale(outside, levels))
        reports = constraint_reports(outside, levels).items()
        unmet = sorted((each.value - each.min, label, each.value) for label, each in reports if each.min is not None)
        if unmet := [each for each in unmet if each[0] < -allowed]:
            more = f" (and {len(unmet) - 1:,} more)" if len(unmet) > 1 else ""
            yield f"{unmet[0][1]}{more} holds on the scenarios, but is {amount(unmet[0][2], 4)} {source}."
