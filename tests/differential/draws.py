"""Random catalogues of laptops and screws: the keys for `dcopt.build`, and the same shop for the oracle.

Limits are set round a plan that is drawn first, and a level that pays for ever gets a capacity. So a draw has an
optimum, unless it is made impossible on purpose.
"""

from dataclasses import dataclass

import numpy as np
from differential.keys import CHANNELS, shop_of, unlimited
from differential.shop import Floor, Law, Shop

FAMILIES = ["normal", "lognormal", "gamma", "poisson", "negative_binomial", "uniform", "triangular", "beta"]
FAMILIES += ["constant", "samples", "worst_case"]
SCENARIOS = 20


@dataclass
class Draw:
    keys: dict
    scenarios: np.ndarray | None  # (items, channels, n), for dcopt
    shop: Shop
    feasible: bool


def draw(seed):
    rng = np.random.default_rng(seed)
    channels, whole = rng.choice([1, 2, 3, 4], p=[0.35, 0.4, 0.15, 0.1]), rng.random() < 0.3
    rows = [row for item in range(int(_spread(rng, 1, 31))) for row in _item(rng, item, channels, whole)]
    kinds = rng.choice(list(_KINDS), rng.choice([0, 1, 1, 2, 2, 3, 4]), p=[0.3, 0.25, 0.14, 0.14, 0.11, 0.06])
    truth = [Law(**row["demand"]) for row in rows]
    sampled = "cvar" in kinds or rng.random() < 0.05
    scenarios = np.array([law.quantile(rng.uniform(1e-3, 1 - 1e-3, SCENARIOS)) for law in truth]) if sampled else None
    discount = float(rng.choice([0, 0.9, 0.99]))
    anchor = _anchor(rng, rows, unlimited(rows, discount, scenarios), truth)
    shop = unlimited(rows, discount, scenarios)
    columns = {key: np.array([row[key] for row in rows]) for key in ("item", "channel", "group", "volume")}
    setting = _Setting(rng, shop, truth, columns, anchor)
    constraints = {f"c{at}": _KINDS[kind](setting) for at, kind in enumerate(kinds)}
    if not (feasible := rng.random() > 0.02):
        row = rng.integers(len(rows))
        where = {key: rows[row][key] for key in ("item", "channel")}
        constraints["never"] = {"kind": "linear", "where": where, "max": shop.lowest[row] - shop.size[row] / 100}

    flat = [{key: value for key, value in (row | row["demand"]).items() if key != "demand"} for row in rows]
    table = {key: [row.get(key) for row in flat] for key in dict.fromkeys(key for row in flat for key in row)}
    keys = {
        "discount": discount,
        "items": table,
        "channels": {str(name): {} for name in CHANNELS[:channels]},
        "constraints": {name: each for name, each in constraints.items() if each},
    }
    if sampled:
        scenarios = np.zeros((shop.item.max() + 1, channels, SCENARIOS))
        scenarios[shop.item, shop.channel] = shop.scenarios
    return Draw(keys, scenarios, shop_of(keys, scenarios), feasible)


def _spread(rng, low, high):
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def _item(rng, item, channels, whole):
    price, mean, strength = _spread(rng, 0.05, 50_000), _spread(rng, 0.1, 1e6), rng.choice([0, 0.03, 0.2])
    present = [each for each in range(channels) if not item or rng.random() < 0.85] or [0]
    means = {each: np.clip(mean * rng.choice([1, 1, 1, 0.01]) * _spread(rng, 0.3, 3), 0.1, 1e6) for each in present}
    group, volume = "abc"[rng.integers(3) if item else 0], round(rng.uniform(0.1, 3), 2)
    for channel, mean in means.items():
        cost, waits = price * rng.uniform(0.3, 0.9), rng.random() < 0.4
        row = {
            "item": f"i{item:02}",
            "channel": str(CHANNELS[channel]),
            "group": group,
            "volume": volume,
            "price": price * rng.uniform(0.95, 1.1),
            "cost": cost,
            "holding": cost * rng.choice([0, 0.02, 0.2]),
            "penalty": price * rng.choice([0, 0.05, 1]),
            "unmet": "backorder" if waits else "lost",
            "on_hand": mean * rng.choice([0, 0, 0, 0.5, 2, -0.3 * waits]),
            "demand": draw_demand(rng, float(mean), str(rng.choice(FAMILIES))),
        }
        for other in present:
            share = 1 if other == channel else rng.choice([-0.3, -0.3, 0, 0.1]) * min(1, mean / means[other])
            row[f"effect_{CHANNELS[other]}"] = strength * rng.random() * share
        if whole:
            row["case_pack"] = float(rng.choice([0, 1, 1, 6, 24, np.ceil(mean / 4)]))
            row["min_order"] = float(np.ceil(mean * rng.choice([0, 0, 0, 0.3, 1, 2])))
        yield row


def draw_demand(rng, mean, name):
    sd = mean * rng.choice([0.1, 0.3, 1])
    low, high = mean * rng.choice([0, 0.5]), mean * 1.7
    keys = {
        "normal": {"mean": mean, "sd": min(sd, mean * 0.3)},
        "poisson": {"mean": mean},
        "negative_binomial": {"mean": mean, "sd": np.sqrt(1.1 * mean + sd**2)},
        "uniform": {"low": low, "high": high},
        "triangular": {"low": low, "mode": mean, "high": high},
        "beta": {"alpha": rng.uniform(0.7, 4), "beta": rng.uniform(0.7, 4), "low": low, "high": high},
        "constant": {"value": mean},
        "samples": {"values": np.ceil(rng.gamma(3, mean / 3, rng.integers(2, 18))).tolist()},
    }
    return {"distribution": name, **keys.get(name, {"mean": mean, "sd": sd})}


def _anchor(rng, rows, shop, truth):
    """A plan that can be ordered. The rows get capacities that allow it."""
    chances = np.minimum(rng.choice([0.15, 0.5, 0.8, 0.95]) + rng.uniform(-0.1, 0.1, len(rows)), 0.999)
    wanted = np.linalg.solve(shop.covering, [law.quantile(p) for law, p in zip(truth, chances, strict=True)])
    order = np.maximum(wanted, shop.lowest) - shop.on_hand
    order = np.where(order > 0, np.maximum(order, shop.min_order), 0)
    pack = np.where(shop.case_pack > 0, shop.case_pack, np.nan)
    levels = shop.on_hand + np.where(shop.case_pack > 0, np.ceil(order / pack) * pack, order)
    endless = shop.slopes()[0].sum(axis=0) > -1e-4 * shop.cost
    for row, level, size, needed in zip(rows, levels, shop.size, endless, strict=True):
        if needed or rng.random() < 0.3:
            row["capacity"] = level + size * rng.choice([0.01, 0.2, 1, 3, 40])
    return levels


@dataclass
class _Setting:
    rng: np.random.Generator
    shop: Shop
    truth: list
    columns: dict
    anchor: np.ndarray

    def choice(self, *keys):
        """A `where`, and the rows that it chooses."""
        key = self.rng.choice(keys)
        if not key:
            return {}, np.ones(self.anchor.size, bool)
        value = str(self.rng.choice(self.columns[key]))
        return {"where": {str(key): value}}, self.columns[key] == value

    def groups(self, rows):
        """A `by`, and each group's value and rows."""
        by = str(self.rng.choice(["", "", "", "group", "channel", "item"]))
        if not by:
            return {}, [(None, rows)]
        values = np.unique(self.columns[by][rows]).tolist()
        return {"by": by}, [(value, rows & (self.columns[by] == value)) for value in values]


def _total(setting, keys, weights):
    rng, shop = setting.rng, setting.shop
    where, chosen = setting.choice("", "", "", "group", "channel", "item")
    (by, groups), on = setting.groups(chosen), str(rng.choice(["levels", "orders"]))
    sides = [["max"], ["min"], ["min", "max"]][rng.choice(3, p=[0.75, 0.15, 0.1])]
    margin = rng.choice([0.001, 0.05] if shop.integer else [0, 0.001, 0.05])
    limits = {side: {} for side in sides}
    for value, rows in groups:
        start = (weights * rows) @ shop.on_hand if on == "orders" else 0
        for side in sides:
            sign = 1 if side == "min" else -1
            limits[side][value] = ((weights * rows) @ setting.anchor - start) * (1 - sign * margin)
    return keys | where | by | {"on": on} | {side: each if by else each[None] for side, each in limits.items()}


def _budget(setting):
    return _total(setting, {"kind": "budget"}, setting.shop.cost)


def _linear(setting):
    return _total(setting, {"kind": "linear", "weights": "volume"}, setting.columns["volume"])


def _service_level(setting):
    shop, (where, chosen) = setting.shop, setting.choice("", "group", "channel", "item", "item")
    rows, cover = np.flatnonzero(chosen), shop.covering @ setting.anchor
    reached = [setting.truth[row].cdf(cover[row]) for row in rows]
    capped = setting.rng.random() < 0.3 and not any(setting.truth[row].discrete for row in rows)
    side, limit = ("max", max(reached) + 1e-3) if capped else ("min", min(*reached, 0.999) - 1e-3)
    if not 0 < limit < 1:
        return None
    return {"kind": "service_level", side: limit} | where


def _filled(setting, rows):
    """A fill rate a little below what the anchor gives these rows together, or 0 if they have no demand."""
    shop = setting.shop
    wanted = (shop.mean + shop.effects @ setting.anchor)[rows].sum()
    short = sum(shop.laws[row].shortage(shop.covering[row] @ setting.anchor) for row in np.flatnonzero(rows))
    return max(float(1 - short / wanted - 1e-3), 0) if wanted > 0 else 0


def _fill_rate(setting):
    where, chosen = setting.choice("", "group", "channel", "item", "item")
    singles = np.eye(chosen.size, dtype=bool)[chosen]
    if not (rate := min(_filled(setting, rows) for rows in singles)):
        return None
    return {"kind": "fill_rate", "min": rate} | where


def _aggregate_fill_rate(setting):
    where, chosen = setting.choice("", "", "group", "channel")
    by, groups = setting.groups(chosen)
    rates = {value: _filled(setting, rows) for value, rows in groups}
    if not all(rates.values()):
        return None
    return {"kind": "fill_rate", "aggregate": True, "min": rates if by else rates[None]} | where | by


def _cvar(setting):
    where, rows = setting.choice("", "group", "item")
    floor = Floor("", rows, float(setting.rng.choice([0.1, 0.25])), 0.0)
    floor.bound = setting.shop.worst_mean(floor, setting.anchor) - 1e-3 * setting.shop.stakes[rows].sum()
    return {"kind": "cvar", "min": floor.bound, "tail": floor.tail} | where


_KINDS = {
    "budget": _budget,
    "linear": _linear,
    "service_level": _service_level,
    "fill_rate": _fill_rate,
    "aggregate": _aggregate_fill_rate,
    "cvar": _cvar,
}
