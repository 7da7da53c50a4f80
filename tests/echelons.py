"""A warehouse with stores, played period by period apart from dcopt's simulator, and the policies to compare with."""

from dataclasses import dataclass

import numpy as np
from scipy import optimize, stats

import dcopt


@dataclass(frozen=True)
class Network:
    """One item. Arrays have an entry for each store. With no `sd`, demand is Poisson and goes in whole units."""

    mean: np.ndarray
    sd: np.ndarray | None
    holding: np.ndarray
    shortage: np.ndarray  # the penalty with backorders, and the margin with lost sales
    lead_time: np.ndarray
    warehouse_holding: float
    warehouse_lead_time: int
    lost: bool = False
    pack: int = 0  # of a purchase

    def model(self, alone=False):
        """With `alone`, each store buys for itself, over both lead times."""
        channels = {}
        for at, mean in enumerate(self.mean):
            shape = {"distribution": "poisson"} if self.sd is None else {"distribution": "normal", "sd": self.sd[at]}
            keys = {
                "price": 1 + self.lost * self.shortage[at],
                "penalty": (not self.lost) * self.shortage[at],
                "cost": 1,
            }
            keys |= {"unmet": "lost" if self.lost else "backorder", "holding": self.holding[at]}
            keys |= {"base_demand": shape | {"mean": mean}, "case_pack": int(self.sd is None)}
            keys["lead_time"] = int(self.lead_time[at]) + alone * self.warehouse_lead_time
            channels[f"store {at}"] = keys | (
                {"case_pack": self.pack or keys["case_pack"]} if alone else {"supplied_by": "dc"}
            )
        if not alone:
            channels["dc"] = {"cost": 1, "holding": self.warehouse_holding, "lead_time": self.warehouse_lead_time}
            channels["dc"]["case_pack"] = self.pack or int(self.sd is None)
        return dcopt.build(discount=1, channels=channels)

    def demands(self, paths, periods, seed=0):
        rng, shape = np.random.default_rng(seed), (periods, paths, self.mean.size)
        return rng.poisson(self.mean, shape) * 1.0 if self.sd is None else rng.normal(self.mean, self.sd, shape)

    @property
    def warm_up(self):
        return 2 * (self.warehouse_lead_time + int(self.lead_time.max())) + 4 + int(self.pack / self.mean.sum())

    def costs(self, policy, demands, alone=False):
        """Each path's mean cost per period after the warm-up. A policy gives orders from stock and what is due."""
        count, paths = self.mean.size, demands.shape[1]
        leads = (
            self.lead_time + self.warehouse_lead_time if alone else np.append(self.lead_time, self.warehouse_lead_time)
        )
        flow = np.append(self.mean, self.mean.sum())[: leads.size]
        stock = np.tile(np.round(flow * 1.3), (paths, 1))
        due = np.round(flow) * (np.arange(1, leads.max() + 1)[:, None, None] < leads) + np.zeros(stock.shape)
        total = np.zeros(paths)
        for period, demand in enumerate(demands):
            orders = policy(stock, due)
            for at, lead in enumerate(leads):
                (due[lead - 1] if lead else stock)[:, at] += orders[:, at]
            if not alone:
                stock[:, -1] -= orders[:, :-1].sum(axis=1)
                assert stock[:, -1].min() > -1e-6
            stock[:, :count] -= demand
            short = np.maximum(-stock[:, :count], 0)
            cost = short @ self.shortage + np.maximum(stock[:, :count], 0) @ self.holding
            total += (period >= self.warm_up) * (cost + self.warehouse_holding * stock[:, count:].sum(axis=1))
            stock[:, :count] += short * self.lost
            stock, due = stock + due[0], np.concatenate([due[1:], 0 * due[:1]])
        return total / (len(demands) - self.warm_up)

    def by_dcopt(self, alone=False):
        """Every path is an item of one catalogue."""
        model = self.model(alone)

        def policy(stock, due):
            stock = np.where(model.backorder, stock, np.maximum(stock, 0))
            copies = dcopt.model.model.take_items(model, np.zeros(len(stock), int))
            return dcopt.solve(dcopt.model.model.with_stock(copies, stock, due), solver="native").orders

        return policy

    def _spans(self):
        periods = self.lead_time + 1
        if self.sd is None:
            return stats.poisson(self.mean * periods)
        return stats.norm(self.mean * periods, self.sd * np.sqrt(periods))

    def wanted(self, price):
        """Each store's position where a unit costs this much more than at the warehouse."""
        chance = (self.shortage + self.warehouse_holding - price) / (self.shortage + self.holding)
        return self._spans().ppf(np.clip(chance, 1e-12, 1 - 1e-9))

    def base_stock(self, echelon_level, store_price=0.0):
        """Buy up to an echelon level. Fill the stores up to their levels, or else at equal marginal cost."""
        prices = store_price + np.append(0, np.geomspace(1e-3, 1, 120)) * (self.shortage.max() + self.holding.max())
        table = np.maximum(self.wanted(prices[:, None]), 0)
        table = table[np.append(True, np.diff(table, axis=0).any(axis=1))]  # counts have few
        table = np.vstack([table, np.full(self.mean.size, -np.inf)])

        def policy(stock, due):
            position = stock + due.sum(axis=0)
            asked = np.maximum(table - position[:, None, :-1], 0)
            at = np.argmax(asked.sum(axis=2) <= stock[:, -1:] + 1e-9, axis=1)
            less, more = (asked[np.arange(len(at)), each] for each in (at, np.maximum(at - 1, 0)))
            left = np.maximum(stock[:, -1:] - less.sum(axis=1, keepdims=True), 0)
            extra = np.cumsum(more - less, axis=1)
            extra = extra * np.minimum(left / np.maximum(extra[:, -1:], 1e-12), 1)
            extra = np.floor(extra + 1e-9) if self.sd is None else extra
            bought = np.maximum(echelon_level - position.sum(axis=1), 0)
            bought = np.ceil(bought / self.pack) * self.pack if self.pack else bought
            return np.column_stack([less + np.diff(extra, axis=1, prepend=0), bought])

        return policy

    def lower_bound(self):
        """With backorders and normal demand: the least cost if the warehouse could take stock back, and its level."""
        spans, held = self._spans(), self.warehouse_holding
        lead = stats.norm(
            self.warehouse_lead_time * self.mean.sum(), np.sqrt(self.warehouse_lead_time * self.sd @ self.sd)
        )
        top = self.shortage.min() + held
        levels = self.wanted(top * stats.norm.cdf(np.linspace(6.5, -7, 3000))[:, None])
        z = (levels - spans.mean()) / spans.std()
        short = spans.std() * (stats.norm.pdf(z) - z * stats.norm.sf(z))
        costs = (
            short @ (self.shortage + self.holding) + (levels - spans.mean()) @ self.holding - held * levels.sum(axis=1)
        )
        totals, demands = levels.sum(axis=1), lead.ppf((np.arange(4000) + 0.5) / 4000)

        def cost(level):
            left = level - demands
            return np.mean(held * left + np.interp(left, totals, costs) + top * np.maximum(totals[0] - left, 0))

        found = optimize.minimize_scalar(cost, bracket=(totals[-1] + lead.mean() - 1, totals[-1] + lead.mean()))
        return found.fun, found.x

    def tuned(self, demands):
        """The best echelon base stock that a search on these paths finds, over its level and the stores' levels."""
        usual = self.mean @ (self.lead_time + 1 + self.warehouse_lead_time)
        spread = (
            np.sqrt(usual) if self.sd is None else np.sqrt((self.lead_time + 1 + self.warehouse_lead_time) @ self.sd**2)
        )
        step, known = max(round(spread / 8), 1), {}

        def cost(level, price):
            if (level, price) not in known:
                known[level, price] = self.costs(self.base_stock(level, price), demands).mean()
            return known[level, price]

        level, echelon = round(usual + spread - self.pack / 2), np.mean(self.holding) - self.warehouse_holding
        for price in (0, -0.6 * echelon, *(share * np.mean(self.holding) for share in (0.1, 0.3, 0.6, 1, 2))):
            while (
                best := min((level + by * step for by in (0, -1, 1, -3, 3)), key=lambda each: cost(each, price))
            ) != level:
                level = best
        return self.base_stock(*min(known, key=known.get))


def from_test_bed(row):
    values = {key: float(cell) for key, cell in row.items()}
    each = np.ones(int(values["stores"]))
    arrays = (each * values[key] for key in ("mean", "sd", "holding", "penalty"))
    leads = (each * values["lead_time"]).astype(int)
    return Network(*arrays, leads, values["warehouse_holding"], int(values["warehouse_lead_time"]))


def drawn(seed, kind="unequal"):
    """Unequal stores with backorders; or with lost sales, and then `slow` ones, or ones bought in `packs`."""
    rng = np.random.default_rng(seed)
    count = int(rng.integers(2, 9))
    mean = np.exp(rng.normal({"slow": -1, "packs": 0.3}.get(kind, 2.5), 0.7, count))
    sd = mean * rng.uniform(0.15, 0.4, count) if kind in ("unequal", "lost") else None
    holding = rng.uniform(0.8, 1.3, count)
    shortage = rng.choice([4, 9, 19, 39] if kind == "unequal" else [9, 19, 39, 99]) * rng.uniform(0.7, 1.4, count)
    warehouse = round(rng.uniform(0.2, 0.8), 2), int(rng.integers(1, 6))
    pack = int(rng.choice([12, 24, 48])) if kind == "packs" else 0
    return Network(mean, sd, holding, shortage, rng.integers(0, 3, count), *warehouse, kind != "unequal", pack)
