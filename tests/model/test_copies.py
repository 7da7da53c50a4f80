"""A copy of a model or a plan is as read-only as the original, or its cached figures could go stale."""

import copy
import pickle
from collections.abc import Mapping

import numpy as np
import pytest
from support import MODELS

import dcopt
from dcopt.model.model import take_items

COPIERS = {
    "copy": copy.copy,
    "deepcopy": copy.deepcopy,
    "pickle 2": lambda thing: pickle.loads(pickle.dumps(thing, 2)),
    "pickle 5": lambda thing: pickle.loads(pickle.dumps(thing, 5)),
}


def arrays(thing, path=""):
    """Every array that can be reached from an object, by its path."""
    if isinstance(thing, np.ndarray):
        return {path: thing}
    if isinstance(thing, Mapping):
        parts = thing.items()
    elif isinstance(thing, list | tuple):
        parts = enumerate(thing)
    else:
        parts = getattr(thing, "__dict__", {}).items()
    found = {}
    for name, part in parts:
        if name != "source":  # which leads from the model at arrival back to the model
            found |= arrays(part, f"{path}.{name}")
    return found


def writable(thing):
    return {path for path, array in arrays(thing).items() if array.flags.writeable}


@pytest.fixture(scope="module")
def plans():
    catalogue = dcopt.load(MODELS / "catalogue.toml")
    models = [
        catalogue,
        take_items(catalogue, np.arange(2)),
        dcopt.load(MODELS / "lead_time.toml"),
        dcopt.paper_model().with_demand([[[200, 300], [350, 250]]]).with_values({"store.fit_doubts": ["it is new"]}),
    ]
    plans = [dcopt.solve(model) for model in models]
    assert all(plan.rows for plan in plans)  # which fills their caches
    return plans


@pytest.mark.parametrize("copier", COPIERS)
def test_a_copy_has_no_writable_array_that_the_original_lacks(copier, plans):
    for plan in plans:
        for thing in (plan, plan.model, plan.model.demand):
            twin = COPIERS[copier](thing)
            assert arrays(twin).keys() == arrays(thing).keys()
            assert writable(twin) <= writable(thing)
            assert {path for path in writable(twin) if "._" not in path} == set()


@pytest.mark.parametrize("copier", COPIERS)
def test_a_copy_refuses_a_new_price_and_takes_one_by_with_values(copier):
    model = dcopt.paper_model()
    dcopt.solve(model)
    twin = COPIERS[copier](model)
    with pytest.raises(ValueError, match="read-only"):
        twin.price[0, 0] = 60
    assert dcopt.solve(twin.with_values({"r1": 60})).profit == dcopt.solve(dcopt.paper_model(r1=60)).profit
