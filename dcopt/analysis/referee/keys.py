"""The numeric keys of a model, and how `validate` may vary each. A new key of rows needs one line in `ROW_KEYS`."""

from __future__ import annotations

import math
from dataclasses import dataclass
from enum import Enum, auto


class Unit(Enum):
    """What a number measures. That says how it is drawn, and among which others it keeps its rank."""

    MONEY = auto()  # for each unit of stock; ranked within an item
    EFFECT = auto()  # ranked within an item
    STOCK = auto()  # ranked within a row, and whole where the row's goods are counted
    DEMAND = auto()  # ranked within a row
    VALUES = auto()  # a list of demands, which is stretched and skewed as a whole
    ORDER_VALUE = auto()  # ranked within a supplier
    PERIODS = auto()  # whole, and ranked within the model; rows that have the same number keep the same
    COUNT = auto()  # whole if it was, and a 1 stays 1
    SHARE = auto()  # from 0 to 1, so its odds vary
    PLAIN = auto()
    FIXED = auto()  # shown, but never varied


@dataclass(frozen=True)
class Key:
    """A number at its `default` is not in use, and stays so: a formula need not cover what its model lacks."""

    unit: Unit
    default: float = 0.0
    rank: int = 0  # of two numbers that are equal in the given model, the one of lower rank stays the lesser
    grows: bool = False  # it only rises, so that a limit that was slack stays slack


# Each is an attribute of a model, shaped (items, channels) with any further axes, and a field or one of `row_terms`.
ROW_KEYS = {
    "price": Key(Unit.MONEY, default=math.nan),
    "cost": Key(Unit.MONEY, default=math.nan, rank=-1),
    "holding": Key(Unit.MONEY),
    "penalty": Key(Unit.MONEY),
    "salvage": Key(Unit.MONEY, rank=-2),
    "ship_cost": Key(Unit.MONEY),
    "transfer_cost": Key(Unit.MONEY),
    "setup_cost": Key(Unit.PLAIN),
    "capacity": Key(Unit.STOCK, default=math.inf, rank=1, grows=True),
    "on_hand": Key(Unit.STOCK),
    "on_order": Key(Unit.STOCK),
    "on_order_total": Key(Unit.STOCK),
    "min_order": Key(Unit.STOCK),
    "case_pack": Key(Unit.COUNT),
    "lead_time": Key(Unit.PERIODS),
    "order_every": Key(Unit.PERIODS, default=1),
    "next_order": Key(Unit.PERIODS),
    "sells_until": Key(Unit.PERIODS, default=math.inf),
    "row_season": Key(Unit.PLAIN, default=math.nan),
    "elasticity": Key(Unit.SHARE),
    "usual_level": Key(Unit.PLAIN),
}
SUPPLIER_KEYS = {
    "fee": Key(Unit.PLAIN),
    "min_value": Key(Unit.ORDER_VALUE, rank=-1),
    "free_from": Key(Unit.ORDER_VALUE, default=math.inf),
}
# The fields that hold one of the forms of a key, under that key's name in a model file.
FILE_NAMES = {"on_order_total": "on_order", "row_season": "season"}
