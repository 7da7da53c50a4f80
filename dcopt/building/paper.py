"""The paper's numerical example."""

from __future__ import annotations

from typing import Any

from dcopt.building.build import build
from dcopt.common.values import keyed
from dcopt.demand.families import Uniform
from dcopt.model.keys.assembly import Channel
from dcopt.model.keys.paths import SYMBOLS
from dcopt.model.model import Model


def paper_model(**symbols: Any) -> Model:
    """The paper's numerical example, with any of its symbols changed.

    symbols: the stock effects a1, b1, a2 and b2, and the discount gamma. With 1 for the store or 2 for online: r
        (price),
        c (cost), h (holding), l (penalty), M (capacity), x (stock on hand), v and u (the ends of uniform base demand),
        eps (any other base demand) and unmet.

    >>> import dcopt
    >>> dcopt.paper_model(b1=0.01, unmet2="lost").stock_effect[0, 0]
    array([ 0.2 , -0.01])
    """
    store = Channel(price=36, cost=20, holding=2, penalty=36, unmet="lost", capacity=1000)
    store.update({"base_demand": Uniform(150, 500), "stock_effect": {"store": 0.2, "online": -0.05}})
    online = Channel(price=32, cost=16, holding=1.5, penalty=24, unmet="backorder", capacity=1000)
    online.update({"base_demand": Uniform(150, 400), "stock_effect": {"store": -0.05, "online": 0.1}})
    example = build(discount=0.9, channels={"store": store, "online": online})
    keyed("the paper's symbols", symbols, SYMBOLS)
    return example.with_values(symbols) if symbols else example
