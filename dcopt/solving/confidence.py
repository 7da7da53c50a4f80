"""A confidence bound on what a sampled plan loses."""

from __future__ import annotations

import logging
from dataclasses import replace

import numpy as np
from scipy import special

from dcopt.common.values import chance, count
from dcopt.errors import InputError
from dcopt.model import profit
from dcopt.model.model import Model, check_model
from dcopt.model.problem import sample
from dcopt.plans.plan import GapBound, Plan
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
    confidence = chance("confidence", confidence)
    replications = count("replications", replications, 2, 100_000)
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
        again = replace(options, samples=None, scenarios=scenarios, seed=seed)
        problem, best = again.problem(model), optimise(model, again)
        ceiling = best.objective + abs(best.objective) * (best.gap or 0)
        gaps.append(max(ceiling - profit.profit(problem.model, plan.levels, problem.demand), 0))
    margin = special.stdtrit(replications - 1, confidence) * np.std(gaps, ddof=1) / np.sqrt(replications)
    estimate = float(np.mean(gaps))
    bound = GapBound(
        confidence=confidence, bound=estimate + float(margin), estimate=estimate, replications=replications
    )
    return replace(plan, gap_bound=bound)
