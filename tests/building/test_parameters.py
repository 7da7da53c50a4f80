"""A cvxpy Parameter where a model wants a number."""

import pandas as pd
import pytest

import dcopt

cp = pytest.importorskip("cvxpy")
SHOP = {"price": 10, "cost": 6, "unmet": "lost", "base_demand": dcopt.Poisson(3)}


def built(items=None, **keys):
    return dcopt.build(discount=0.9, channels={"shop": SHOP | keys}, items=items)


USES = {
    "discount": lambda p: dcopt.build(discount=p, channels={"shop": SHOP}),
    "price": lambda p: built(price=p),
    "expression": lambda p: built(price=2 * p),
    "capacity": lambda p: built(capacity=p),
    "lead time": lambda p: built(lead_time=p),
    "effect": lambda p: built(stock_effect={"shop": p}),
    "season": lambda p: built(season=cp.Parameter(2)),
    "demand": lambda p: built(base_demand=p),
    "mean": lambda p: built(base_demand=dcopt.Normal(p, 1)),
    "samples": lambda p: dcopt.Samples([1, p]),
    "cell": lambda p: built(pd.DataFrame({"item": ["a", "b"], "price": pd.Series([p, 9], dtype=object)})),
    "lead time in a cell": lambda p: built({"item": ["a"], "lead_time": [p]}),
    "column": lambda p: built({"item": ["a", "b"], "price": cp.Parameter(2)}),
    "with_values": lambda p: built().with_values({"shop.price": p}),
    "with_values in a table": lambda p: built({"item": ["a", "b"]}).with_values({"shop.price": p}),
    "symbol": lambda p: dcopt.paper_model(b1=p),
    "scenarios": lambda p: built().with_demand(cp.Parameter((1, 1, 5))),
    "budget": lambda p: built().with_constraints(cash=dcopt.Budget(max=p)),
    "promise": lambda p: built().with_constraints(promise={"kind": "service_level", "min": p}),
    "weights": lambda p: built().with_constraints(room=dcopt.Linear(weights={"shop": p}, max=3)),
}


@pytest.mark.parametrize("use", USES)
def test_the_error_says_what_to_do_instead(use):
    with pytest.raises(dcopt.InputError, match=r"is a cvxpy \w+, but .* Pass its value, .*with_values"):
        USES[use](cp.Parameter(value=0.5))
