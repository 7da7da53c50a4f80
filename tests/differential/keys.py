"""The oracle's shop from the keys of a model, drawn or read from a file. Nothing here imports dcopt."""

import csv
import tomllib

import numpy as np
from differential.shop import Floor, Law, Limit, Shop

CHANNELS = np.array(["store", "online", "outlet", "market"])
_OF_DEMAND = ("distribution", "mean", "sd", "low", "mode", "high", "alpha", "beta", "value", "values")
_WORDS = ("item", "channel", "group", "unmet", "distribution")


def read(path):
    """The keys of a model file, and the scenarios that lie beside it, if any."""
    keys = tomllib.loads(path.read_text())
    with path.with_name(keys["items"]).open() as table:
        rows = list(csv.DictReader(table))
    keys["items"] = {key: [_cell(key, row[key]) for row in rows] for key in rows[0]}
    if not (beside := path.with_suffix(".scenarios.txt")).exists():
        return keys, None
    return keys, np.loadtxt(beside, ndmin=2).reshape(len(set(keys["items"]["item"])), len(keys["channels"]), -1)


def _cell(key, text):
    if key in _WORDS or not text:
        return text or None
    return [float(each) for each in text.split()] if key == "values" else float(text)


def shop_of(keys, scenarios):
    """`scenarios` is (items, channels, n), or None."""
    table = keys["items"]
    cells = zip(*table.values(), strict=True)
    rows = [{key: cell for key, cell in zip(table, row, strict=True) if cell is not None} for row in cells]
    for row in rows:
        row["demand"] = {key: row[key] for key in _OF_DEMAND if key in row}
    shop = unlimited(rows, keys["discount"], None)
    truth = shop.laws
    if scenarios is not None:
        shop = unlimited(rows, keys["discount"], scenarios[shop.item, shop.channel])
    for name, constraint in keys.get("constraints", {}).items():
        _limit(shop, truth, {key: np.array(table[key], object) for key in table if key != "values"}, name, constraint)
    return shop


def unlimited(rows, discount, scenarios):
    def column(key, default=0.0):
        return np.array([row.get(key, default) for row in rows])

    item = np.unique(column("item"), return_inverse=True)[1]
    effects = np.array([column(f"effect_{row['channel']}") for row in rows]).T * (item[:, None] == item)
    return Shop(
        discount=discount,
        item=item,
        channel=np.argmax(column("channel")[:, None] == CHANNELS, axis=1),
        waits=column("unmet") == "backorder",
        capacity=column("capacity", np.inf),
        effects=effects,
        laws=[Law(**row["demand"]) for row in rows]
        if scenarios is None
        else [Law("samples", values=each) for each in scenarios],
        scenarios=scenarios,
        **{key: column(key) for key in ("price", "cost", "holding", "penalty", "on_hand", "case_pack", "min_order")},
    )


def _limit(shop, truth, columns, name, constraint):
    chosen = np.ones(shop.item.size, bool)
    for key, value in constraint.get("where", {}).items():
        chosen &= columns[key] == value
    kind = constraint["kind"]
    if kind == "cvar":
        shop.floors.append(Floor(name, chosen, constraint["tail"], constraint["min"]))
        return
    for label, rows, sign, limit in _sides(columns, name, constraint, chosen):
        if kind == "service_level":
            for row in np.flatnonzero(rows):
                edge = truth[row].quantile(limit)
                shop.limits.append(Limit(label, sign * shop.covering[row], 0.0 * rows, sign * edge))
        elif kind == "fill_rate":
            priced = constraint.get("aggregate", False)
            for some in [rows] if priced else np.eye(rows.size, dtype=bool)[rows]:
                shop.limits.append(_fill_limit(shop, label, some, limit, priced))
        else:
            weights = constraint.get("weights", "cost" if kind == "budget" else 1.0)
            weights = rows * (columns[weights].astype(float) if isinstance(weights, str) else weights)
            start = weights @ shop.on_hand if constraint.get("on") == "orders" else 0
            bound = sign * (limit + start)
            shop.limits.append(Limit(label, sign * weights, 0.0 * rows, bound, lambda _, sign=sign: -sign, abs(limit)))


def _sides(columns, name, constraint, chosen):
    """For each group and each of its limits: the name that it is reported by, its rows, its sign and the limit."""
    by = constraint.get("by")
    for value in np.unique(columns[by][chosen]) if by else [None]:
        for side, sign in (("min", 1), ("max", -1)):
            if side in constraint and by:
                yield f"{name}[{value}]", chosen & (columns[by] == value), sign, constraint[side][value]
            elif side in constraint:
                yield name, chosen, sign, constraint[side]


def _fill_limit(shop, name, rows, rate, priced):
    def per_price(levels):
        return -1 / (shop.mean + shop.effects @ levels)[rows].sum()

    on_level, bound = (1 - rate) * shop.effects[rows].sum(axis=0), (rate - 1) * shop.mean[rows].sum()
    return Limit(name, on_level, 1.0 * rows, bound, per_price if priced else None)
