"""Models, plans, parts, blocks and errors in other processes and threads."""

import copy
import multiprocessing
import pickle
import subprocess
import sys
from pathlib import Path

import cvxpy as cp
import pytest

import dcopt
from dcopt.plans.solution import Stop
from dcopt.solving.closed_form import Declined
from dcopt.solving.effort import Unfinished


@pytest.mark.parametrize("how", ["threads", *multiprocessing.get_all_start_methods()[:2]])
def test_workers_give_the_parents_plans_on_every_route(how):
    script = Path(__file__).with_name("workers.py")
    done = subprocess.run([sys.executable, script, how], capture_output=True, text=True, timeout=120, check=False)
    assert done.stdout == "the same\n", done.stderr


@pytest.mark.parametrize("copied", [copy.deepcopy, lambda part: pickle.loads(pickle.dumps(part))])
def test_a_part_and_its_copy_are_two_parts(copied):
    first = dcopt.cvxpy.formulate(dcopt.paper_model())
    second = copied(first)
    constraints = [*first.constraints, *second.constraints, second.level <= 300]
    plans = dcopt.refine(cp.Problem(cp.Maximize(first.profit + second.profit), constraints), [first, second])
    assert [plan.levels.round().tolist() for plan in plans] == [[[593, 389]], [[300, 300]]]


def test_own_variables_that_share_an_id_are_refused():
    part, own = dcopt.cvxpy.formulate(dcopt.paper_model()), cp.Variable(name="own")
    problem = cp.Problem(cp.Maximize(part.profit), [*part.constraints, own == 1, pickle.loads(pickle.dumps(own)) == 2])
    with pytest.raises(dcopt.InputError, match="Make your own variables in the process that solves"):
        dcopt.refine(problem, part)


@pytest.mark.parametrize(
    "error", [Unfinished("highs", Stop.GAVE_UP), Declined("it", ": so"), dcopt.InfeasibleError("no.", ["a"], {"a": 1})]
)
def test_an_error_comes_back_from_a_worker_whole(error):
    again = pickle.loads(pickle.dumps(error))
    assert (type(again), str(again), vars(again)) == (type(error), str(error), vars(error))
