"""The check of a general solver's whole orders against their neighbours."""

import itertools

import numpy as np
import pytest
import shop
from differential.draws import draw
from differential.trial import solved

import dcopt
from dcopt.model.problem import Problem
from dcopt.program.steps import paying_steps


def neighbours(model, levels, at):
    """The possible levels next to this one, from a list of them all."""
    orders = model.case_pack[at] * np.arange(500)
    possible = model.on_hand[at] + orders[(orders == 0) | (orders >= model.min_order[at])]
    here = np.searchsorted(possible, levels[at])
    return [possible[each] for each in (here - 1, here + 1) if each >= 0]


@pytest.mark.parametrize("seed", range(4))
def test_paying_steps_are_those_that_brute_force_finds(seed):
    rng, rows = np.random.default_rng(seed), shop.table(5, 2, seed, packs=True)
    rows["min_order"] = rng.choice([0, 0, 10], len(rows))
    model = shop.model(rows).with_constraints(cash=None)
    levels = model.on_hand + model.case_pack * rng.choice([0, 10, 11], model.shape)
    model = model.with_constraints(cash=dcopt.Budget(max=np.sum(model.cost * levels) + 60))
    expected, profit = np.zeros(model.shape), dcopt.evaluate(model, levels).profit
    for at in itertools.product(*map(range, model.shape)):
        for level in neighbours(model, levels, at):
            moved = levels.copy()
            moved[at] = level
            found = dcopt.evaluate(model, moved)
            if found.constraints["cash"].met and found.profit > profit + 0.5:
                expected[at] = max(expected[at], abs(level - levels[at]))
    assert 0 < np.count_nonzero(expected) < expected.size
    assert paying_steps(Problem(model), levels, np.full(model.shape, 0.5)) == pytest.approx(expected)


def test_a_bound_that_one_more_pack_beats_is_not_believed():
    """HiGHS 1.16 proves 10,000 packs optimal here, with presolve and without."""
    plan = solved("refine-pyomo", dcopt.build(**draw(891).keys))
    assert plan.levels.tolist() == [[541_392, 240_024, 908_560]]
    assert plan.status == "optimal" or "beat the bound" in plan.notes[-1]
