"""One supplier's one or two items over an endless horizon: the best policy by value iteration, and dcopt's.

Costs are per period: fees, holding and shortage, and what is paid above the lowest price. Nothing here shares a
formula with dcopt.
"""

import itertools
from dataclasses import dataclass, field

import numpy as np
from scipy import stats

import dcopt


@dataclass(frozen=True)
class Item:
    mean: float
    holding: float
    shortage: float  # the penalty with backorders, and price less cost with lost sales
    cost: float = 1.0
    variance: float = 1.0  # as a multiple of the mean
    pack: int = 1
    breaks: tuple = ()
    setup: float = 0.0

    def demand(self, periods=1):
        mean = self.mean * periods
        return (
            stats.poisson(mean) if self.variance == 1 else stats.nbinom(mean / (self.variance - 1), 1 / self.variance)
        )

    def paid(self, quantity):
        return quantity * min([self.cost, *(cost for start, cost in self.breaks if quantity >= start)])

    @property
    def lowest(self):
        return min([self.cost, *(cost for _, cost in self.breaks)])


@dataclass(frozen=True)
class Case:
    """With lost sales, a lead time is at most 2, and needs a single item."""

    items: tuple
    lost: bool
    terms: dict = field(default_factory=dict)
    lead_time: int = 0

    def charge(self, orders):
        """What an order costs beyond its units at their lowest prices."""
        value = sum(item.paid(each) for item, each in zip(self.items, orders, strict=True))
        if not any(orders):
            return 0.0
        if value < self.terms.get("min_value", 0) - 1e-9:
            return np.inf
        fee = self.terms.get("fee", 0) * (value < self.terms.get("free_from", np.inf) - 1e-9)
        own = sum(item.setup * (each > 0) - item.lowest * each for item, each in zip(self.items, orders, strict=True))
        return fee + value + own


class Chain:
    """States are stock, or the inventory position with backorders; with a second axis for an order on its way."""

    def __init__(self, case):
        self.case = case
        self.piped = case.lost and case.lead_time > 0
        self.grids = [self._grid(item) for item in case.items]
        self.moves, costs = zip(*map(self._period, case.items, self.grids), strict=True)
        self.costs = sum(np.ix_(*costs))
        self.shape = self.costs.shape * (case.lead_time if self.piped else 1)

    def _grid(self, item):
        case, terms = self.case, self.case.terms
        held, turnover = (sum(each.mean * getattr(each, key) for each in case.items) for key in ("holding", "cost"))
        interval = np.sqrt(2 * terms.get("fee", 0) / held)
        life = max(
            interval, terms.get("min_value", 0) / turnover, min(terms.get("free_from", 0) / turnover, 3 * interval)
        )
        life = max(life, np.sqrt(2 * item.setup / item.holding / item.mean), *(q / item.mean for q, _ in item.breaks))
        top = int(item.demand(1.35 * life + case.lead_time + 2).ppf(0.999)) + 2 * item.pack + 2
        return np.arange(0 if case.lost else -int(item.demand(life / 3 + 1).ppf(1 - 1e-6)) - 2, top)

    def _period(self, item, grid):
        moves = item.demand().pmf(grid[:, None] - grid)
        moves[:, 0] = item.demand().sf(grid - grid[0] - 1)
        demand = item.demand(1 if self.case.lost else self.case.lead_time + 1)
        sold = np.arange(int(demand.ppf(1 - 1e-13)) + 2)
        left = np.maximum(grid[:, None] - sold, 0) @ demand.pmf(sold)
        shortage = item.shortage + self.case.lost * (item.cost - item.lowest)
        return moves, item.holding * left + shortage * (demand.mean() - grid + left)

    def _after(self, values):
        """The cost from each state after ordering. With orders on their way, the last axis is today's order."""
        if not self.piped:
            return self.costs + (
                self.moves[0] @ values if values.ndim == 1 else self.moves[0] @ values @ self.moves[1].T
            )
        size = len(values)
        arrived = values[np.minimum(np.add.outer(np.arange(size), np.arange(size)), size - 1)]
        return self.costs.reshape(-1, *[1] * values.ndim) + np.tensordot(self.moves[0], arrived, 1)

    def _index(self, orders):
        """Where each state is after its orders, which are shaped (items, states...)."""
        states = np.indices(self.shape)
        return (*states, orders[0]) if self.piped else tuple(states + orders)

    def cost_of(self, orders, values=None):
        """The mean cost per period of these orders in each state, from an empty start; and the states' values."""
        charges = {each: self.case.charge(each) for each in set(map(tuple, orders.reshape(len(orders), -1).T))}
        charge = np.array([charges[tuple(each)] for each in orders.reshape(len(orders), -1).T]).reshape(self.shape)
        index = self._index(orders)
        beyond = sum(
            np.maximum(each - size + 1, 0) for each, size in zip(index, self.shape + self.shape[-1:], strict=False)
        )
        charge += beyond * 100 * max(item.holding for item in self.case.items)  # far more than such stock could cost
        index = tuple(
            np.minimum(each, size - 1) for each, size in zip(index, self.shape + self.shape[-1:], strict=False)
        )
        values = np.zeros(self.shape) if values is None else values
        start = tuple(int(-self.grids[0 if self.piped else at][0]) for at in range(len(self.shape)))
        for _ in range(40_000):
            step = charge + self._after(values)[index] - values
            values = values + 0.7 * (step - step[start])  # damped, since orders can come in a rhythm
            if np.ptp(step) < 1e-7 * abs(step[start]):
                break
        return float(step[start]), values

    def optimum(self):
        """By policy iteration, with the values of each policy by value iteration."""
        items = self.case.items
        every = list(itertools.product(*(range(0, len(g), i.pack) for g, i in zip(self.grids, items, strict=True))))
        every = [(each, charge) for each in every if np.isfinite(charge := self.case.charge(each))]
        values, before = np.zeros(self.shape), np.inf
        for trial in range(200):
            after, best, orders = (
                self._after(values),
                np.full(self.shape, np.inf),
                np.zeros((len(items), *self.shape), int),
            )
            for each, charge in every:
                inside = (
                    (...,) if self.piped else tuple(slice(size - q) for size, q in zip(self.shape, each, strict=True))
                )
                found = charge + (after[..., each[0]] if self.piped else after[tuple(slice(q, None) for q in each)])
                better = found < best[inside] - 1e-10
                best[inside][better] = found[better]
                for table, quantity in zip(orders, each, strict=True):
                    table[inside][better] = quantity
            gain = best - values
            if np.ptp(gain) < 1e-5 * gain.max() or (trial > 20 and abs(gain.max() - before) < 1e-9):
                return float(gain.max())
            before, index, charges = gain.max(), self._index(orders), best - after[self._index(orders)]
            for _ in range(300):
                step = charges + self._after(values)[index] - values
                values = values + 0.7 * (step - step.flat[0])
        raise AssertionError("policy iteration did not settle")

    def dcopts_orders(self):
        """The orders of `solve` in every state, each of which is one supplier of a large catalogue."""
        case, states = self.case, np.indices(self.shape).reshape(len(self.shape), -1)
        names = np.arange(states.shape[1]).astype(str)
        rows = []
        for at, item in enumerate(case.items):
            rows.append(
                {
                    "item": np.char.add(names, f"-{at}"),
                    "supplier": names,
                    "on_hand": self.grids[at][states[at]],
                    "on_order": [f"{each} 0" for each in states[-1] * (self.piped and case.lead_time == 2)],
                    "price": item.cost + item.shortage * case.lost,
                    "penalty": item.shortage * (not case.lost),
                    "distribution": "poisson" if item.variance == 1 else "negative_binomial",
                    "sd": np.nan if item.variance == 1 else np.sqrt(item.variance * item.mean),
                    "price_breaks": " ".join(f"{start}:{cost}" for start, cost in item.breaks),
                    "mean": item.mean,
                    "cost": item.cost,
                    "holding": item.holding,
                    "case_pack": item.pack,
                    "setup_cost": item.setup,
                }
            )
        table = {key: np.concatenate([np.broadcast_to(each[key], names.shape) for each in rows]) for key in rows[0]}
        channel = {"unmet": "lost" if case.lost else "backorder", "lead_time": case.lead_time}
        model = dcopt.build(
            discount=1, items=table, channels={"shop": channel}, suppliers=dict.fromkeys(names, case.terms)
        )
        return (
            np.round(dcopt.solve(model, solver="native", mip_gap=1e-3).orders)
            .astype(int)
            .reshape(len(case.items), *self.shape)
        )


def excess(case, optimal=None):
    """By what share dcopt's policy costs more than the best."""
    chain = Chain(case)
    return chain.cost_of(chain.dcopts_orders())[0] / (optimal or chain.optimum()) - 1


def from_test_bed(row):
    """A row of `reference/fees_test_bed.csv`."""
    lists = (map(float, str(row[key]).split()) for key in ("means", "holding", "shortage", "costs"))
    terms = {"fee": float(row["fee"]), "min_value": float(row["min_value"])}
    return Case(tuple(Item(*each) for each in zip(*lists, strict=True)), row["unmet"] == "lost", terms)


def drawn(seed, kind):
    """A supplier with a "fee", a "min_value", a fee and "free_from", or "price_breaks"."""
    rng = np.random.default_rng(seed)
    count, lost = rng.choice([1, 2]), bool(rng.random() < 0.6)
    lead_time = int(rng.choice([0, 0, 1, 2]) * (count == 1 or not lost))
    items = []
    for _ in range(count):
        mean, cost = np.exp(rng.uniform(np.log(0.3), np.log(8 / count))), round(rng.uniform(2, 20), 1)
        holding = cost * rng.uniform(0.01, 0.04)
        shortage = holding * np.exp(rng.uniform(np.log(15 if lost else 5), np.log(60)))
        pack = int(rng.choice([1, 1, max(round(mean * rng.uniform(1, 3)), 2)]))
        items.append(Item(mean, holding, shortage, cost, rng.choice([1, rng.uniform(1.2, 2.5)]), pack))
    life = rng.uniform(1.5, 7)
    held, turnover = (sum(each.mean * getattr(each, key) for each in items) for key in ("holding", "cost"))
    terms = {"fee": life**2 * held / 2}
    if kind == "min_value":
        terms = {"min_value": round(life * turnover), "fee": terms["fee"] * rng.choice([0, 0, 0.3])}
    elif kind == "free_from":
        terms["free_from"] = round(life * turnover * rng.uniform(0.8, 2))
    elif kind == "price_breaks":
        terms["fee"] *= rng.choice([0, 0.3, 1])
        for at, item in enumerate(items):
            start = int(np.ceil(item.mean * life * rng.uniform(1, 2))) + 1
            cost = round(item.cost - item.holding * start / item.mean * rng.uniform(0.1, 0.9), 2)
            items[at] = Item(**vars(item) | {"breaks": ((start, max(cost, 0.7 * item.cost)),)})
    return Case(tuple(items), lost, terms, lead_time)
