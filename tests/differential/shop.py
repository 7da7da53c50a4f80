"""A catalogue as the oracle sees it: demand from scipy.stats, and profit from the books. Nothing here imports dcopt."""

from dataclasses import dataclass, field

import numpy as np
from scipy import stats


class Law:
    """One row's base demand, from the keys of an item table."""

    def __init__(self, distribution, **keys):
        self.name, self.keys, self.values = distribution, keys, None
        if distribution in ("constant", "samples"):
            self.values = np.atleast_1d(keys.get("values", keys.get("value"))).astype(float)
            weights = np.asarray(keys.get("weights", np.ones(self.values.size)), float)
            self.chances = weights / weights.sum()
            self.mean = self.values @ self.chances
            self.sd = np.sqrt((self.values - self.mean) ** 2 @ self.chances)
        elif distribution == "worst_case":
            self.mean, self.sd = keys["mean"], keys["sd"]
            self.family, self.arguments = _Envelope(self.mean, self.sd), ()
        else:
            self.family, self.arguments = _scipy_twin(distribution, **keys)
            self.mean, variance = map(float, self.family.stats(*self.arguments))
            self.sd = np.sqrt(variance)
        self.counts = distribution in ("poisson", "negative_binomial")
        self.discrete = self.counts or self.values is not None or distribution == "worst_case"

    def cdf(self, z):
        return self.family.cdf(z, *self.arguments) if self.values is None else self.chances[self.values <= z].sum()

    def quantile(self, p):
        if self.values is None:
            return self.family.ppf(p, *self.arguments)
        order = np.argsort(self.values)
        return self.values[order][np.searchsorted(np.cumsum(self.chances[order]), np.asarray(p) - 1e-12)]

    def shortage(self, z):
        """E(demand − z)+, as the mean of demand beyond z, less z times the chance of it."""
        z = np.asarray(z, float)
        if self.values is not None:
            return np.maximum(self.values - z[..., None], 0) @ self.chances
        if self.name == "worst_case":
            return self.family.shortage(z)
        if self.name in ("uniform", "triangular"):  # Simpson's rule is exact on each piece of these tails
            low, high = self.keys["low"], self.keys["high"]
            ends = np.maximum(np.array([low, self.keys.get("mode", low), high]), z[..., None])
            tail = self.family.sf(
                np.stack([ends[..., :2], (ends[..., :2] + ends[..., 1:]) / 2, ends[..., 1:]]), *self.arguments
            )
            return np.maximum(low - z, 0) + (np.diff(ends) * (tail[0] + 4 * tail[1] + tail[2]) / 6).sum(axis=-1)
        tail, first, *rest = self.family.sf(z, *self.arguments), *self.arguments
        match self.name:
            case "normal":
                beyond = self.mean * tail + self.sd**2 * stats.norm.pdf(z, *self.arguments)
            case "lognormal":
                beyond = self.mean * stats.lognorm.sf(z, first, 0, rest[1] * np.exp(first**2))
            case "gamma":
                beyond = self.mean * stats.gamma.sf(z, first + 1, *rest)
            case "beta":
                beyond = rest[1] * tail + (self.mean - rest[1]) * stats.beta.sf(z, first + 1, *rest)
            case "poisson":
                beyond = self.mean * stats.poisson.sf(z - 1, first)
            case _:
                beyond = self.mean * stats.nbinom.sf(z - 1, first + 1, *rest)
        return np.maximum(beyond - z * tail, 0)


class _Envelope:
    """The worst case: Student's t with two degrees of freedom, of which the lowest values are moved to zero."""

    def __init__(self, mean, sd):
        self.mean, self.sd, self.student = mean, sd, stats.t(2, mean, sd / np.sqrt(2))
        self.none = sd**2 / (mean**2 + sd**2)

    def cdf(self, z):
        return np.maximum(self.student.cdf(z), self.none) * (z >= 0)

    def ppf(self, p):
        return np.where(np.asarray(p) > self.none, self.student.ppf(p), 0)

    def shortage(self, z):
        """Under the worst demand, which has two values: as far from z on either side, unless one would be negative."""
        low = np.maximum(z - np.hypot(self.sd, z - self.mean), 0)
        high = self.mean + self.sd**2 / (self.mean - low)
        chance = (self.mean - low) / (high - low)
        return chance * (high - z) + (1 - chance) * np.maximum(low - z, 0)


def _scipy_twin(name, mean=0, sd=0, low=0, high=0, mode=0, alpha=0, beta=0):
    match name:
        case "uniform":
            return stats.uniform, (low, high - low)
        case "triangular":
            return stats.triang, ((mode - low) / (high - low), low, high - low)
        case "beta":
            return stats.beta, (alpha, beta, low, high - low)
        case "normal":
            return stats.norm, (mean, sd)
        case "lognormal":
            spread = 1 + (sd / mean) ** 2
            return stats.lognorm, (np.sqrt(np.log(spread)), 0, mean / np.sqrt(spread))
        case "gamma":
            return stats.gamma, ((mean / sd) ** 2, 0, sd**2 / mean)
        case "poisson":
            return stats.poisson, (mean,)
    return stats.nbinom, (mean**2 / (sd**2 - mean), mean / sd**2)


@dataclass
class Limit:
    """on_level · levels − on_shortage · expected shortages ≥ bound.

    The price that a plan reports under `name`, times `per_price(levels)`, is the worth of one unit of slack.
    """

    name: str
    on_level: np.ndarray
    on_shortage: np.ndarray
    bound: float
    per_price: object = None
    size: float = 0.0  # the limit as it was written, where that is a total


@dataclass
class Floor:
    """The mean profit of some rows, over the worst `tail` of the scenarios, is at least `bound`."""

    name: str
    rows: np.ndarray
    tail: float
    bound: float


@dataclass
class Shop:
    """Arrays have one entry for each row of the item table."""

    discount: float
    item: np.ndarray
    channel: np.ndarray
    price: np.ndarray
    cost: np.ndarray
    holding: np.ndarray
    penalty: np.ndarray
    waits: np.ndarray
    capacity: np.ndarray
    on_hand: np.ndarray
    case_pack: np.ndarray
    min_order: np.ndarray
    effects: np.ndarray  # rows by rows
    laws: list  # of the demand that is optimised: the scenarios, if there are any
    scenarios: np.ndarray | None = None
    limits: list = field(default_factory=list)
    floors: list = field(default_factory=list)

    def __post_init__(self):
        self.mean = np.array([law.mean for law in self.laws])
        self.size = np.maximum(np.array([law.mean + 2 * law.sd for law in self.laws]), 0.1)
        self.stakes = (self.price + self.penalty + self.holding) * self.size
        self.lowest = np.maximum(self.on_hand, 0)
        self.highest = np.maximum(self.capacity, self.lowest)
        self.covering = np.eye(self.item.size) - self.effects
        self.integer = bool(self.case_pack.any() or self.min_order.any())

    def shortages(self, levels):
        return np.array([law.shortage(z) for law, z in zip(self.laws, self.covering @ levels, strict=True)])

    def books(self, levels, base, short):
        """Each row's cash flow, given base demand and the units short."""
        sold = base + self.effects @ levels - short
        left, owed = levels - sold, self.waits * short
        later = self.price * owed + self.cost * (left - owed)
        return (
            self.price * sold - self.cost * levels - self.holding * left - self.penalty * short + self.discount * later
        )

    def profits(self, levels, short=None):
        return self.books(levels, self.mean, self.shortages(levels) if short is None else short)

    def slopes(self):
        """The books are linear: what each row earns per unit of each level, per unit short, and of base demand."""
        none, one = np.zeros(self.item.size), np.ones(self.item.size)
        per_level = np.array([self.books(each, none, none) for each in np.eye(self.item.size)]).T
        return per_level, self.books(none, none, one), self.books(none, one, none)

    def in_scenarios(self, levels):
        """Each row's profit in each scenario: (scenarios, rows)."""
        base = self.scenarios.T
        return self.books(levels, base, np.maximum(base - self.covering @ levels, 0))

    def worst_mean(self, floor, levels):
        totals = np.sort(self.in_scenarios(levels)[:, floor.rows].sum(axis=1))
        return totals[: round(floor.tail * totals.size)].mean()

    def slacks(self, levels, short):
        """How far inside each limit and then each floor these levels are."""
        linear = [each.on_level @ levels - each.on_shortage @ short - each.bound for each in self.limits]
        return np.array(linear + [self.worst_mean(each, levels) - each.bound for each in self.floors])

    def sizes(self, levels, rows):
        """The size of these rows' terms in each limit and then each floor."""
        size = np.maximum(levels, self.size) * rows
        linear = [(np.abs(each.on_level) + each.on_shortage) @ size for each in self.limits]
        return np.array(linear + [(self.stakes / self.size * size)[each.rows].sum() for each in self.floors])

    def unorderable(self, levels):
        """The rows whose level passes a bound, or needs an order that packs or minimums forbid."""
        order, noise = levels - self.on_hand, 1e-9 * np.maximum(levels, self.size)
        pack = np.where(self.case_pack > 0, self.case_pack, 1)
        odd = (self.case_pack > 0) & (np.abs(order - pack * np.round(order / pack)) > noise)
        small = (order > noise) & (order < self.min_order - noise)
        return odd | small | ~((levels >= self.lowest - noise) & (levels <= self.highest + noise))
