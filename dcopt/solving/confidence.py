"""The multiple-replications procedure: a confidence bound on what a sampled plan loses."""

from __future__ import annotations

import logging
from dataclasses import replace

import numpy as np

from dcopt.common.lazy import special
from dcopt.common.values import chance, count
from dcopt.errors import InputError
from dcopt.model.model import Model, check_model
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
    deadline = options.effort.deadline
    # Half the time goes to the plan. The replications share the rest, and those that it does not allow are left out.
    plan = optimise(model, replace(options, effort=replace(options.effort, deadline=deadline.share(0.5))))
    assert plan.samples is not None
    gaps: list[float] = []
    for at, seed in enumerate(other_seeds(options.seed, replications), 1):
        if deadline.passed and len(gaps) >= 2:
            break
        log.info("replication %d of %d", at, replications)
        effort = replace(options.effort, deadline=deadline.share(1 / (replications - len(gaps))))
        again = replace(options, samples=plan.samples, scenarios=None, seed=seed, effort=effort)
        problem = again.problem(model)
        best = optimise(model, again)
        bound = best.objective + problem.yardstick(best.objective) * (best.gap or 0)
        gaps.append(max(bound - problem.profit(plan.levels), 0))
    margin = special.stdtrit(len(gaps) - 1, confidence) * np.std(gaps, ddof=1) / np.sqrt(len(gaps))
    estimate = float(np.mean(gaps))
    found = GapBound(confidence=confidence, bound=estimate + float(margin), estimate=estimate, replications=len(gaps))
    return replace(plan, gap_bound=found)
