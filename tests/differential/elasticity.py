"""Random small models with an elasticity, and their optimum by a direct search that shares no code with the package."""

from dataclasses import dataclass

import numpy as np
from scipy import stats

import dcopt

FAMILIES = ("normal", "gamma", "uniform", "poisson")


@dataclass
class Case:
    """One or two rows: two channels of one item, or one channel of two items."""

    discount: float
    rows: list
    effects: np.ndarray
    constraints: dict
    one_item: bool

    def model(self):
        columns = {key: [row[key] for row in self.rows] for key in self.rows[0]}
        names = ["a", "b"][: len(self.rows)]
        columns |= {"item": ["x"] * len(names), "channel": names} if self.one_item else {"item": names}
        if self.one_item:
            columns |= {f"effect_{name}": self.effects[:, at] for at, name in enumerate(names)}
        channels = {name: {"elasticity": 0} for name in (names if self.one_item else ["shop"])}
        return dcopt.build(discount=self.discount, items=columns, channels=channels, constraints=self.constraints)

    def of(self, key):
        return np.array([np.inf if row[key] is None else row[key] for row in self.rows])


def draw(seed):
    rng = np.random.default_rng(seed)
    count = int(rng.integers(1, 3))
    one_item = rng.random() < 0.7
    packs = rng.random() < 0.2
    rows = [_row(rng, packs, elastic=at == 0 or rng.random() < 0.7) for at in range(count)]
    effects = np.zeros((count, count))
    if one_item and rng.random() < 0.4:
        effects = rng.uniform(-0.05, 0, (count, count)) + np.diag(rng.uniform(0, 0.06, count))
        for row in rows:
            row["capacity"] = row["capacity"] or 30 * row["usual_level"]
    cost = sum(row["cost"] * row["usual_level"] for row in rows)
    held = sum(row["cost"] * row["on_hand"] for row in rows)
    limits = {
        "cash": {"kind": "budget", "max": held + cost * 10 ** rng.uniform(-1.3, 0.2)},
        "promise": {"kind": "service_level", "min": rng.uniform(0.6, 0.98)},
        "fill": {"kind": "fill_rate", "min": rng.uniform(0.8, 0.99)},
        "overall": {"kind": "fill_rate", "min": rng.uniform(0.8, 0.99), "aggregate": True},
    }
    chances = {"cash": 0.4, "promise": 0.12, "fill": 0.12, "overall": 0.12}
    constraints = {name: limit for name, limit in limits.items() if rng.random() < chances[name]}
    return Case(float(rng.choice([0, 0.9, 0.98])), rows, effects, constraints, one_item)


def _row(rng, packs, elastic):
    family = str(rng.choice(FAMILIES))
    mean = 10 ** rng.uniform(0.3, 1.3 if family == "poisson" else 3.5)
    cost = 10 ** rng.uniform(-0.5, 2)
    capacity = mean * 10 ** rng.uniform(-1.5, 0.6) if rng.random() < 0.5 else None
    spread = mean * rng.uniform(0.1, 0.5)
    return {
        "price": cost * rng.uniform(1.1, 2.5),
        "cost": cost,
        "holding": cost * rng.uniform(0.03, 0.3),
        "penalty": cost * 10 ** rng.uniform(-1, 0.8) * (rng.random() < 0.6),
        "unmet": str(rng.choice(["lost", "backorder"], p=[0.7, 0.3])),
        "capacity": capacity,
        "on_hand": min(mean * rng.uniform(0, 0.5), capacity or np.inf) * (rng.random() < 0.3),
        "case_pack": float(np.ceil(mean * rng.uniform(0.05, 0.5))) * packs,
        "elasticity": rng.choice([0.17, rng.uniform(0.02, 0.7)]) * elastic,
        "usual_level": mean * rng.uniform(0.6, 2),
        "distribution": family,
        "mean": None if family == "uniform" else mean,
        "sd": spread if family in ("normal", "gamma") else None,
        "low": mean - 2 * spread if family == "uniform" else None,
        "high": mean + 2 * spread if family == "uniform" else None,
    }


def _base(row, z):
    """The mean of base demand, E(ε − z)+ and P(ε ≤ z), by the textbook's formulas."""
    mean, sd = row["mean"], row["sd"]
    if row["distribution"] == "normal":
        score = (z - mean) / sd
        return mean, sd * (stats.norm.pdf(score) - score * stats.norm.sf(score)), stats.norm.cdf(score)
    if row["distribution"] == "gamma":
        shape, scale = (mean / sd) ** 2, sd**2 / mean
        beyond = stats.gamma.sf(z, shape, scale=scale)
        return mean, mean * stats.gamma.sf(z, shape + 1, scale=scale) - z * beyond, 1 - beyond
    if row["distribution"] == "poisson":
        beyond = stats.poisson.sf(z, mean)
        return mean, mean * stats.poisson.sf(z - 1, mean) - z * beyond, stats.poisson.cdf(z * (1 + 1e-7), mean)
    low, high = row["low"], row["high"]
    inside = np.clip(z, low, high)
    short = (high - inside) ** 2 / (2 * (high - low)) + np.maximum(low - z, 0)
    return (low + high) / 2, short, (inside - low) / (high - low)


def books(case, levels):
    """Profit at levels shaped (points, rows); and each row's demand, shortage and service level."""
    drawn = levels @ case.effects.T
    figures = []
    for at, row in enumerate(case.rows):
        scale = (levels[:, at] / row["usual_level"]) ** row["elasticity"]
        cover = levels[:, at] - drawn[:, at]
        mean, short, service = _base(row, np.clip(cover / np.maximum(scale, 1e-100), -1e12, 1e12))
        short = np.where(scale > 0, scale * short, np.maximum(-cover, 0))
        figures.append((drawn[:, at] + scale * mean, short, np.where(scale > 0, service, cover >= 0)))
    demand, short, service = np.transpose(figures, (1, 2, 0))
    left = levels - demand + short
    owed = short * (case.of("unmet") == "backorder")
    income = case.of("price") * (demand - short + case.discount * owed)
    outlay = case.of("cost") * (levels - case.discount * (left - owed))
    return (
        np.sum(income - outlay - case.of("holding") * left - case.of("penalty") * short, axis=1),
        demand,
        short,
        service,
    )


def earned(case, levels, leeway=0.0):
    """Profit, or −∞ where a limit is broken by more than this share."""
    profit, demand, short, service = books(case, levels)
    limit = {name: each.get("max", each.get("min")) for name, each in case.constraints.items()}
    keeps = levels @ case.of("cost") <= limit.get("cash", np.inf) * (1 + leeway)
    if "promise" in limit:
        keeps &= np.all(service >= limit["promise"] - leeway, axis=1)
    if "fill" in limit:
        keeps &= np.all(short <= (1 - limit["fill"] + leeway) * demand + leeway, axis=1)
    if "overall" in limit:
        keeps &= short.sum(axis=1) <= (1 - limit["overall"] + leeway) * demand.sum(axis=1) + leeway
    if limit.keys() & {"promise", "fill"}:  # a promise is not kept by leaving a shelf empty
        alone = (case.of("elasticity") > 0) & ~(case.effects - np.diag(np.diag(case.effects))).any(axis=1)
        keeps &= np.all((levels > 0) | ~alone, axis=1)
    return np.where(keeps, profit, -np.inf)


def direct_search(case):
    """The best profit on a grid over all levels, which then closes in on its best point."""
    low, pack = case.of("on_hand"), case.of("case_pack")
    high = np.minimum(case.of("capacity"), 1e5 * case.of("usual_level"))
    cash = case.constraints.get("cash", {}).get("max", np.inf)
    axes = [np.append(a, a + np.geomspace(1e-7, 1, 140) * (b - a)) for a, b in zip(low, high, strict=True)]
    best = -np.inf
    for step in range(14):
        points = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, len(low))
        for at, cost in enumerate(case.of("cost") if cash < np.inf else ()):  # and those that spend the whole budget
            spent = points.copy()
            spent[:, at] += (cash * (1 - 1e-12) - points @ case.of("cost")) / cost
            points = np.vstack([points, np.unique(spent, axis=0)])
        points = np.clip(points, low, high)
        points = np.where(pack > 0, low + np.floor((points - low) / np.maximum(pack, 1e-9) + 1e-9) * pack, points)
        values = earned(case, points)
        if values.max() >= best:
            best, centre = values.max(), points[np.argmax(values)]
        axes = [
            np.append(y, y + (0.3 * y + 3 * p) * np.linspace(-1, 1, 21) / 3**step)
            for y, p in zip(centre, pack, strict=True)
        ]
    return best
