"""A simulator that keeps cash-flow books. It shares no formula with C+, and so checks it."""

from __future__ import annotations

import logging
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from dcopt.common.display import Block, Result, Table, money
from dcopt.common.values import Array, Frozen, chance, count, times
from dcopt.errors import InputError
from dcopt.model.arrival.paths import demand_in
from dcopt.model.catalogue import arrivals, has_fees, has_warehouses, labelled, to_source
from dcopt.model.elastic.power import scales
from dcopt.model.model import Model, check_model, refuse_terms
from dcopt.model.sampling import drawn
from dcopt.model.sharing.rationing import rationed
from dcopt.model.sharing.serving import Serving, at_landed_cost
from dcopt.model.supply import tariff
from dcopt.periods.players import Player, player_for, position

log = logging.getLogger("dcopt")
_MOST_CELLS = 50_000_000  # paths × items × channels; about ten such arrays live at once
_BAND_PATHS = 1000
_INCOME, _OUTLAY = (
    ("sales", "backlog_paid", "terminal_value"),
    ("orders", "holding", "penalties", "fees", "shipping", "transfers"),
)


@dataclass(frozen=True, eq=False, kw_only=True)
class Play:
    """One policy's record. Money is discounted to the first period."""

    ran: str
    profit: float
    interval: tuple[float, float]
    profits: Array  # on each path
    books: Mapping[str, float]  # mean per path; profit is income less outlay
    service_level: Array  # (items, channels), over all periods
    fill_rate: Array
    mean_level: Array
    levels: Array  # (periods, channels): mean total level
    stock: Array  # (periods, 3, channels): 10%, mean and 90% of total stock at each period's end


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Simulation(Result):
    """Each policy's play on the same demand, from `simulate`. Money is discounted to the first period.

    model, periods, paths, seed, confidence: as given.
    plays: by policy: its `profit`, `interval` and `books`; `profits` on each path; and `service_level`, `fill_rate` and
        `mean_level`, shaped (items, channels).
    interval: the ends of the confidence interval of `profit`. Both are those of the first policy.

    >>> import dcopt
    >>> played = dcopt.simulate(dcopt.paper_model(), "myopic", periods=4, paths=50)
    >>> played.interval[0] < played.profit < played.interval[1]
    True
    """

    model: Model
    periods: int
    paths: int
    seed: int
    confidence: float
    plays: Mapping[str, Play]
    warnings: tuple[str, ...] = ()

    @property
    def profit(self) -> float:
        """Mean discounted profit, which estimates V_1(x)."""
        return next(iter(self.plays.values())).profit

    @property
    def interval(self) -> tuple[float, float]:
        return next(iter(self.plays.values())).interval

    @property
    def opening_backlog_paid(self) -> float:
        """Cash for the starting backlog. Like V_1(x), `profit` leaves it to the period that took the orders."""
        return float(np.sum(self.model.price * np.maximum(-self.model.on_hand, 0)))

    def loss(self, name: str) -> tuple[float, float, float]:
        """What a policy earns less than the first, and the ends of its interval, from paired paths."""
        gaps = next(iter(self.plays.values())).profits - self.plays[name].profits
        return float(gaps.mean()), *_interval(gaps, self.confidence)

    def _table(self) -> Table:
        tables = [
            {"policy": np.full(self.model.present.sum(), name, object)}
            | labelled(
                self.model, mean_level=play.mean_level, service_level=play.service_level, fill_rate=play.fill_rate
            )
            for name, play in self.plays.items()
        ]
        return {key: np.concatenate([table[key] for table in tables]) for key in tables[0]}

    def _summary(self) -> dict[str, Any]:
        policies = {
            name: {"ran": play.ran, "profit": play.profit, "interval": play.interval, "books": play.books}
            | {"loss": self.loss(name)[0], "loss_interval": self.loss(name)[1:]}
            for name, play in self.plays.items()
        }
        keys = ("profit", "interval", "confidence", "periods", "paths", "seed", "opening_backlog_paid")
        return {key: getattr(self, key) for key in keys} | {"policies": policies}

    def _heading(self) -> str:
        size = f"{self.periods:,} periods on {self.paths:,} paths"
        return f"Simulation of {size} (discounted, with {self.confidence * 100:g}% intervals)"

    def _blocks(self) -> list[Block]:
        plays, losses = self.plays.values(), [self.loss(name) for name in self.plays]
        profits = {
            "policy": list(self.plays),
            "profit": [p.profit for p in plays],
            "±": [p.interval[1] - p.profit for p in plays],
        }
        if len(plays) > 1:
            profits |= {"loss": [each[0] for each in losses], "loss_±": [each[2] - each[0] for each in losses]}
        books = {"policy": list(self.plays)} | {
            key: [play.books[key] for play in plays] for key in next(iter(plays)).books
        }
        blocks: list[Block] = [profits, books, self._table()]
        if self.opening_backlog_paid:
            blocks.append(
                f"Delivering the starting backlog brings in {money(self.opening_backlog_paid)} more under any policy."
            )
        return blocks


def simulate(
    model: Model,
    policy: Any = "optimal",
    *,
    periods: int = 52,
    paths: int = 1000,
    seed: int = 0,
    confidence: float = 0.95,
    against: Mapping[str, Any] | None = None,
) -> Simulation:
    """Play a policy from the model's stock on hand, and any others on the same demand.

    model: the problem to play.
    policy: "optimal", "myopic" or "heuristic"; levels to order up to, in any form that `evaluate` takes; or a function
        of stock on hand, shaped (paths, items, channels), and the period, from 1.
    periods, paths, seed: the length of each path of demand, their number, and their seed.
    confidence: of the intervals, as a share.
    against: further policies, by name.

    With lead times, a policy's stock and all levels are inventory positions, which count stock on order. A plan
    stands for the positions that its orders lead to. Transfers beyond a warehouse's stock are cut in proportion.

    >>> import dcopt
    >>> lean = {"store": 300, "online": 200}
    >>> played = dcopt.simulate(dcopt.paper_model(), "myopic", periods=4, paths=50, against={"lean": lean})
    >>> played.loss("lean")[0] > 0
    True
    """
    check_model(model)
    refuse_terms(model, "a simulation")
    periods, paths = count("periods", periods, 1, 1e6), count("paths", paths, 2)
    seed, confidence = count("seed", seed, 0), chance("confidence", confidence)
    cells = model.present.size * max(len(arrivals(model)) // 3, 1)  # orders on their way are held too
    if paths * cells > _MOST_CELLS:
        raise InputError(
            f"{paths:,} paths of {model.present.size:,} item-channel rows pass the limit of {_MOST_CELLS:,}"
            f"{', counting orders on their way' * (cells > model.present.size)}. "
            f"Use at most {_MOST_CELLS // cells:,} paths."
        )
    players = {name: player_for(model, each, periods) for name, each in (against or {}).items()}
    first = player_for(model, policy, periods)
    if (name := policy if isinstance(policy, str) else getattr(policy, "__name__", first.ran)) in players:
        raise InputError(f"two policies are called {name!r}. Give each once.")
    players = {name: first, **players}
    plays = {name: _play(model, player, periods, paths, seed, confidence) for name, player in players.items()}
    warnings = dict.fromkeys(
        [*model.warnings, *(warning for player in players.values() for warning in player.warnings)]
    )
    return Simulation(
        model=model,
        periods=periods,
        paths=paths,
        seed=seed,
        confidence=confidence,
        plays=Frozen(plays),
        warnings=tuple(warnings),
    )


class _Books:
    """Each path's discounted income and outlay, by kind."""

    def __init__(self, model: Model, paths: int) -> None:
        self._model, self._discount = model, model.discount
        some = {"fees": has_fees(model), "shipping": np.any(model.ships_from >= 0), "transfers": has_warehouses(model)}
        self.totals = {key: np.zeros(paths) for key in (*_INCOME, *_OUTLAY) if some.get(key, True)}

    def enter(self, key: str, period: int, rate: Array, quantity: Array) -> None:
        amounts = quantity.reshape(len(quantity), -1, order="F") @ rate.ravel(order="F")
        self.totals[key] += self._discount ** (period - 1) * amounts

    def enter_terms(self, orders: Array, period: int, last: int) -> None:
        """Fees and the savings of price breaks. Like the units, they are settled on arrival, if that is in time."""
        model = self._model
        if "fees" in self.totals:
            rate = (period + model.delay <= last) * model.discount**model.delay
            self.enter("fees", period, rate, tariff.fees_paid(model, orders))
            self.enter("orders", period, -rate, orders * tariff.unit_savings(model, orders))

    def enter_moves(self, orders: Array, shipped: Array, period: int) -> None:
        """Transfers and shipments are paid for as they leave."""
        model = self._model
        if "transfers" in self.totals:
            self.enter("transfers", period, model.transfer_cost * (model.supplied_by >= 0), orders)
        if "shipping" in self.totals:
            self.enter("shipping", period, model.ship_cost, shipped)

    def settle(self, stock: Array, owed: Array, arriving: Array, due: Array, period: int) -> None:
        """(7): leftovers and backlogs settle at cost. So do transfers on their way, which are paid for already."""
        model = self._model
        self.enter("backlog_paid", period, model.price, owed)
        moving = (arriving + due.sum(axis=0)) * (model.supplied_by >= 0) if has_warehouses(model) else 0
        self.enter("terminal_value", period, at_landed_cost(model).cost, stock + moving)

    def profits(self) -> Array:
        income = np.sum([self.totals[key] for key in _INCOME], axis=0)
        return np.asarray(income - np.sum([self.totals[key] for key in _OUTLAY if key in self.totals], axis=0))


def _play(model: Model, player: Player, periods: int, paths: int, seed: int, confidence: float) -> Play:
    rng, shape = np.random.default_rng(seed), (paths, *model.shape)
    stock = np.array(np.broadcast_to(model.on_hand, shape), order="F")  # paths lie side by side, for speed
    owed, scheduled = np.maximum(-stock, 0), arrivals(model)
    arriving, due = scheduled[0], np.repeat(scheduled[1:, None], paths, axis=1)  # now, and in 1, 2, ... periods
    books, serving = _Books(model, paths), Serving.in_play(model)
    served, wanted, missed, held = np.zeros((4, *model.shape))
    totals, bands = np.empty((periods, len(model.channels))), np.empty((periods, 3, len(model.channels)))

    books.enter("backlog_paid", 1, -model.price, owed)  # left to the period that took those orders
    for period in range(1, periods + 1):
        log.info("simulating period %d of %d", period, periods)
        orders, levels = _after_ordering(model, player, stock + arriving, due, period)
        shown, still_owed = np.maximum(levels, 0), np.maximum(-levels, 0)
        base = scales(model, shown) * _base_demand(model, period, paths, rng)
        demand = np.asfortranarray(times(model.stock_effect, shown) * (period <= model.sells_until) + base)
        own, shipped = serving.sales(shown, demand, still_owed)
        late = np.clip(shipped, 0, still_owed)  # a standing backlog is shipped first
        sold, still_owed = own + shipped - late, still_owed - late
        left, short = shown - own - to_source(shipped, serving.link), demand - sold

        bought = levels - stock + to_source(orders, model.supplied_by)
        books.enter("orders", period, model.cost * (model.supplied_by < 0), bought)
        books.enter_moves(orders, shipped, period)
        books.enter("sales", period, model.price, sold)
        books.enter("holding", period, model.holding, left)
        books.enter("penalties", period, model.penalty, short + still_owed)
        books.enter("backlog_paid", period, model.price, owed - still_owed)
        books.enter_terms(orders, period, periods)
        if (ended := period >= model.sells_until).any():
            books.enter("terminal_value", period + 1, np.minimum(model.salvage, model.cost) * ended, left)
            left = left * ~ended
        owed = still_owed + short * model.backorder
        stock = left - owed
        arriving, due = _a_period_on(due, model)

        served += np.mean(short + still_owed <= 1e-7 * (np.abs(levels) + np.abs(shipped)), axis=0)
        wanted = wanted + demand.mean(axis=0)
        missed = missed + short.mean(axis=0)
        held = held + levels.mean(axis=0)
        totals[period - 1] = levels.mean(axis=0).sum(axis=0)
        bands[period - 1] = _band(stock.sum(axis=1))
    books.settle(stock, owed, arriving, due, periods + 1)

    profits = books.profits()
    return Play(
        ran=player.ran,
        profit=float(profits.mean()),
        interval=_interval(profits, confidence),
        profits=profits,
        books=Frozen({key: float(values.mean()) for key, values in books.totals.items()}),
        service_level=served / periods,
        fill_rate=1 - missed / np.where(wanted > 0, wanted, np.inf),
        mean_level=held / periods,
        levels=totals,
        stock=bands,
    )


def _a_period_on(due: Array, model: Model) -> tuple[Array, Array]:
    """What arrives at the start of the next period, and what is then still on its way."""
    if not len(due):
        return np.zeros(model.shape), due
    return due[0], np.concatenate([due[1:], np.zeros_like(due[:1])])


def _band(stock: Array) -> Array:
    """The first decile, the mean and the last decile of each channel's stock, from (paths, channels)."""
    low, high = np.quantile(stock[:_BAND_PATHS], [0.1, 0.9], axis=0)
    return np.stack([low, stock.mean(axis=0), high])


def _base_demand(model: Model, period: int, paths: int, rng: np.random.Generator) -> Array:
    """One period's draw for each path. A model's own scenarios are drawn whole."""
    demand = demand_in(model, period)
    if demand.joint:
        return np.moveaxis(drawn(demand, paths, rng, "random"), -1, 0)
    return demand.quantile(np.maximum(rng.random((*model.shape[::-1], paths)).T, 1e-16))


def _after_ordering(model: Model, player: Player, stock: Array, due: Array, period: int) -> tuple[Array, Array]:
    """The orders, and the levels once those with no lead time have come. The others are entered in `due`."""
    wanted, held = player.decide(stock, due, period), position(stock, due)
    if model.row_terms:  # no policy can order between order days
        wanted = np.where(model.in_period(period).next_order == 0, wanted, held)
    orders = wanted - held
    if has_warehouses(model):
        orders = rationed(model, orders, stock)
        stock = stock - np.minimum(to_source(orders, model.supplied_by), np.maximum(stock, 0))
    elif not len(due):
        return orders, np.asfortranarray(wanted)
    for delay in filter(None, np.unique(model.delay).tolist()):
        due[delay - 1] += orders * (model.delay == delay)
    return orders, np.asfortranarray(stock + orders * (model.delay == 0))


def _interval(values: Array, confidence: float) -> tuple[float, float]:
    half = special.stdtrit(values.size - 1, (1 + confidence) / 2) * values.std(ddof=1) / np.sqrt(values.size)
    return float(values.mean() - half), float(values.mean() + half)
