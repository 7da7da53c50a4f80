"""Judges a plan by looking for a better one. Nothing here imports dcopt.

The search is a linear program in which chords stand for expected shortage. They lie above it, and crowd round the
plan, so the program sees most of any gain and promises none that is not there. What it finds is then checked by
plain evaluation, so a verdict of "wrong" always rests on a better plan.
"""

import itertools

import numpy as np
from scipy import optimize, sparse

BROKEN = 1e-6  # of a limit, and of the size of its terms
TOTAL = 1e-6  # of profit, beyond the gap that the plan admits to
ITEM, WHOLE_ITEM = 1e-6, 1e-5  # of an item's stake: in any amounts, and where there are packs or minimum orders
_STEPS = np.geomspace(3e-4, 300, 16)


def broken(shop, levels, tolerance=BROKEN):
    """Words for each rule that these levels break."""
    faults = [f"row {row} cannot have {levels[row]}" for row in np.flatnonzero(shop.unorderable(levels))]
    slacks, sizes = shop.slacks(levels, shop.shortages(levels)), shop.sizes(levels, True)
    # A total is also held to its own size, however large its terms are.
    own = [each.size or np.inf for each in shop.limits] + [abs(each.bound) or np.inf for each in shop.floors]
    rules = zip([*shop.limits, *shop.floors], slacks, np.minimum(sizes, own), strict=True)
    return faults + [
        f"{rule.name} is broken by {-slack:.6g}" for rule, slack, size in rules if slack < -tolerance * size
    ]


def best_near(shop, levels):
    """The profit of the best plan that a search of the whole catalogue finds from these levels."""
    [gain] = _gains(shop, levels, [np.ones(levels.size, bool)], np.zeros(len(shop.limits)))
    return shop.profits(levels).sum() + gain


def short_in_total(shop, levels, gap, best):
    """Words for the fault, if another plan's profit shows that the stated gap is not true."""
    profit = shop.profits(levels).sum()
    allowed = (TOTAL + gap) * max(abs(profit), 1e-2 * shop.stakes.sum())
    return [f"earns {profit:.9g} with gap {gap:.1e}, where {best:.9g} is possible"] if best - profit > allowed else []


def short_by_item(shop, levels, prices, tolerance=1, priced_at=None):
    """Words for each item that could do better, judged on its own stake.

    An item may buy and sell what a shared limit limits, at the price that the plan reports. Any price of the right
    sign is a fair test, since an optimal plan passes at its true prices. A limit with no price binds as it stands.
    `priced_at` are the levels of the plan that reported the prices, if that is another one.
    """
    worth, short = np.zeros(len(shop.limits)), shop.shortages(levels)
    tight = shop.slacks(levels, short) <= 10 * BROKEN * shop.sizes(levels, True)
    for at, limit in enumerate(shop.limits):
        if limit.per_price and prices.get(limit.name) and tight[at] and not shop.integer:
            worth[at] = max(prices[limit.name] * limit.per_price(levels if priced_at is None else priced_at), 0)
    traded = sum((each * np.abs(limit.on_level) for each, limit in zip(worth, shop.limits, strict=True)), 0)
    stakes = shop.stakes / shop.size * np.maximum(shop.size, levels) + traded * shop.size
    items = [shop.item == item for item in np.unique(shop.item)]
    shares = _gains(shop, levels, items, worth) / [stakes[rows].sum() for rows in items]
    wrong = np.flatnonzero(shares > tolerance * (WHOLE_ITEM if shop.integer else ITEM))
    return [f"item {at} at {levels[items[at]]} forgoes {shares[at]:.1e} of its stake" for at in wrong]


def _gains(shop, levels, groups, worth):
    """What each group of rows can gain while all others stay, when slack in each limit is worth this much."""
    short = shop.shortages(levels)
    slacks = shop.slacks(levels, short)
    if len(groups) > 1 and not shop.integer:
        # What rounding leaves of a floor that binds is not free for a small item to use: it has a price.
        rounding = slacks < BROKEN * shop.sizes(levels, True)
        slacks[len(shop.limits) :] *= ~rounding[len(shop.limits) :]
    moved = _search(shop, levels, short, groups, worth, np.maximum(slacks, 0))
    moved_short, gains = shop.shortages(moved), []
    changes = shop.profits(moved, moved_short) - shop.profits(levels, short)
    worth = np.append(worth, np.zeros(len(shop.floors)))
    for rows in groups:
        other = np.where(rows, moved, levels)
        step, shorter = other - levels, np.where(rows, moved_short - short, 0)
        freed = [each.on_level @ step - each.on_shortage @ shorter for each in shop.limits]
        freed += [shop.worst_mean(each, other) - shop.worst_mean(each, levels) for each in shop.floors]
        holds = (worth > 0) | (freed + np.maximum(slacks, 0) >= -1e-8 * shop.sizes(levels, rows))
        fair = holds.all() and not shop.unorderable(other)[rows].any()
        gains.append(max(changes[rows].sum() + worth @ freed, 0) if fair else 0)
    return np.array(gains)


class _Program:
    """A mixed-integer program, written a few rows at a time."""

    def __init__(self):
        self.low, self.high, self.whole, self.entries, self.least = [], [], [], [], []

    def variables(self, low, high, whole=False):
        first = len(self.low)
        for column, values in zip(
            (self.low, self.high, self.whole), np.broadcast_arrays(low, high, whole), strict=True
        ):
            column.extend(np.atleast_1d(values))
        return np.arange(first, len(self.low))

    def require(self, least, *terms):
        """Σ weights @ variables ≥ least, where each term is (variables, weights) and weights are rows by variables."""
        columns = np.concatenate([variables for variables, _ in terms])
        weights = np.hstack([np.atleast_2d(weights) for _, weights in terms])
        largest = np.maximum(np.abs(weights).max(axis=1), 1e-300)
        row, column = np.nonzero(weights)
        self.entries.append((weights[row, column] / largest[row], row + len(self.least), columns[column]))
        self.least.extend(least / largest)

    def maximise(self, gains):
        weights, rows, columns = map(np.concatenate, zip(*self.entries, strict=True))
        places = rows.astype(np.int32), columns.astype(np.int32)  # as SciPy 1.14 needs them
        matrix = sparse.csr_array((weights, places), shape=(len(self.least), len(self.low)))
        return optimize.milp(
            -np.pad(gains, (0, len(self.low) - gains.size)),
            constraints=optimize.LinearConstraint(matrix, self.least),
            bounds=optimize.Bounds(self.low, self.high),
            integrality=self.whole,
            options={"node_limit": 20},
        ).x


def _search(shop, levels, short, groups, worth, slacks):
    """New levels for all groups at once. Each has the slack of every limit to itself, and its own scale of money."""
    program, packed, fine = _Program(), shop.case_pack > 0, shop.size / 1000
    unit = np.where(packed, shop.case_pack, fine)
    down, up = shop.lowest - levels, np.minimum(shop.highest - levels, 100 * np.maximum(shop.size, unit))
    step = program.variables(down / unit - 1e-9 * packed, up / unit + 1e-9 * packed, packed)
    shorter = program.variables(-short / fine, np.inf)
    for row, z in enumerate(shop.covering @ levels):
        slopes, starts = _chords(shop.laws[row], z, shop.size[row])
        mine = np.flatnonzero(shop.covering[row])
        along = np.outer(slopes, (shop.covering[row] * unit)[mine])
        program.require(starts, (shorter[[row]], np.full((slopes.size, 1), fine[row])), (step[mine], -along))
        if shop.min_order[row]:
            ordering, order = program.variables(0, 1, True), levels[row] - shop.on_hand[row]
            program.require(-order, (step[[row]], unit[row]), (ordering, -shop.min_order[row]))
            program.require(order, (step[[row]], -unit[row]), (ordering, order + up[row]))
    per_level, per_short, _ = shop.slopes()
    gain, loss = per_level.sum(axis=0), per_short.copy()
    for limit, price, slack in zip(shop.limits, worth, slacks, strict=False):
        gain, loss = gain + price * limit.on_level, loss - price * limit.on_shortage
        for rows in groups:
            if not price and (limit.on_level[rows].any() or limit.on_shortage[rows].any()):
                terms = (step[rows], (limit.on_level * unit)[rows]), (shorter[rows], -(limit.on_shortage * fine)[rows])
                program.require(-slack, *terms)
    for (floor, slack), rows in itertools.product(zip(shop.floors, slacks[len(shop.limits) :], strict=True), groups):
        if (rows & floor.rows).any():
            _keep_floor(program, shop, levels, floor, slack, rows, step, unit)
    money = sum(rows * shop.stakes[rows].sum() for rows in groups) / 1e6
    found = program.maximise(np.concatenate([gain * unit / money, loss * fine / money]))
    if found is None:
        return levels
    moved = levels + unit * np.where(packed, np.round(found[step]), found[step])
    for edge in (shop.lowest, shop.on_hand + shop.min_order):
        moved = np.where(np.abs(moved - edge) < 1e-6 * fine, edge, moved)
    return np.clip(moved, shop.lowest, shop.highest)


def _chords(law, z, size):
    """Slopes and heights of the chords of L(z + t) − L(z)."""
    corners = law.quantile(np.array([1e-6, 0.05, 0.25, 0.5, 0.75, 0.9, 0.97, 0.995, 1 - 1e-6]))
    corners = np.append(corners, np.floor(z) + np.arange(-1, 3)) if law.counts else corners
    t = np.concatenate([size * _STEPS, -size * _STEPS, (corners if law.values is None else law.values) - z])
    t = np.unique(np.append(t[np.abs(t) > 1e-6 * size], 0))
    t = t[np.append(True, np.diff(t) > 1e-7 * size)]
    heights = law.shortage(z + t)
    heights -= heights[t == 0]
    slopes = np.diff(heights) / np.diff(t)
    new = np.append(True, np.diff(slopes) > 1e-9) & (slopes < -1e-8)
    return slopes[new], np.minimum(heights[:-1] - slopes * t[:-1], 0)[new]


def _keep_floor(program, shop, levels, floor, slack, rows, step, unit):
    """The worst mean is the largest value of cutoff − E(cutoff − profit)+ / tail. All is counted from the plan."""
    totals, n = shop.in_scenarios(levels)[:, floor.rows].sum(axis=1), shop.scenarios.shape[1]
    per_level, per_short, _ = shop.slopes()
    mine, each, money = rows & floor.rows, np.eye(n), shop.stakes[rows & floor.rows].sum() / 1000
    terms = [(step[rows], np.tile((per_level[mine].sum(axis=0) * unit)[rows], (n, 1)))]
    for row in np.flatnonzero(mine):
        excess, fine = shop.scenarios[row] - shop.covering[row] @ levels, shop.size[row] / 1000
        shorter = program.variables(-np.maximum(excess, 0) / fine, np.inf)
        along = np.tile((shop.covering[row] * unit)[rows], (n, 1))
        program.require(np.minimum(excess, 0), (shorter, each * fine), (step[rows], along))
        terms.append((shorter, each * fine * per_short[row]))
    depth = np.sort(totals)[round(floor.tail * n) - 1] - totals
    cutoff, deeper = program.variables(-np.inf, np.inf), program.variables(-np.maximum(depth, 0) / money, np.inf)
    program.require(np.minimum(depth, 0), (deeper, each * money), (cutoff, np.full((n, 1), -money)), *terms)
    program.require(-slack, (cutoff, money), (deeper, np.full(n, -money / (n * floor.tail))))
