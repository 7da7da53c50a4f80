"""The core problem (Balas and Zemel, 1980): HiGHS chooses for the items near a tie, and the others are held.

It minimises the loss against the bound: what items give up against their best response to the prices, plus the worth
of what the limits leave unused. All is counted from the best responses, in units of the loss to be beaten, so HiGHS's
tolerances apply to the gap and not to total profit.

An item has either a list of options, with a binary for each, or a range, with tangents to its shortages.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from dcopt.common.clock import Deadline
from dcopt.common.tolerances import DROPPED_ENTRY, LEVEL_PRECISION, SOLVER_NOISE
from dcopt.common.values import Array, times
from dcopt.errors import InfeasibleError, SolverError
from dcopt.program.matrix_form import MatrixForm
from dcopt.solving.native.integer.reduced_costs import Options, Ranges
from dcopt.solving.native.pricing.lagrangian import Lagrangian, Outcome
from dcopt.solving.native.subproblem.items import Items, clip

# In a range. HiGHS cannot count more, nor packs that the limits hardly see. They go as fractions, and are rounded.
_MOST_PACKS = 300_000
_HIGHS = {
    "mip_rel_gap": 0.0,
    "mip_feasibility_tolerance": SOLVER_NOISE,
    "dual_feasibility_tolerance": SOLVER_NOISE / 10,  # a smaller cost counts as none, however many packs it applies to
}
# Lowering the size below which HiGHS drops entries spoils its proofs, so a row with such entries is magnified instead.
_LEAST_ENTRY = 10 * DROPPED_ENTRY
_MOST_MAGNIFIED = 1e3
_OVERDRAFT = 4  # times the allowance that a root may take, since it often closes the gap by itself
_ROOT_NODES, _BASE_COLUMNS = 200, 100  # what a program costs before it branches, and however small it is


@dataclass(frozen=True)
class Choice:
    """What HiGHS found. No choice among those offered loses less than `least_loss`."""

    levels: Array | None
    least_loss: float
    work: float


class Core:
    """`best` is the response of the lagrangian's items to the prices."""

    def __init__(self, lagrangian: Lagrangian, best: Outcome, prices: Array, unit: float) -> None:
        self._lagrangian = lagrangian
        self._best = best
        self._prices = prices
        self._unit = unit
        self._columns: list[Array] = []  # cost, lower, upper, and whether whole
        self._entries: list[list[Array]] = []  # row, column, value
        self._rows: list[Array] = []  # lower, upper
        self._width = self._height = 0
        slack = lagrangian.slack(best)
        self._add_rows(-slack - lagrangian.excess / 10, np.where(prices > 0, -slack, np.inf))

    def _add_columns(self, cost: Array, low: Array | float, high: Array | float, whole: Array | bool = False) -> Array:
        self._columns.append(np.reshape(np.broadcast_arrays(cost / self._unit, low, high, whole), (4, -1)))
        self._width += cost.size
        return np.arange(self._width - cost.size, self._width).reshape(cost.shape)

    def _add_rows(self, low: Array, high: Array | float = np.inf) -> Array:
        self._rows.append(np.reshape(np.broadcast_arrays(low, high), (2, -1)))
        self._height += low.size
        return np.arange(self._height - low.size, self._height).reshape(low.shape)

    def _put(self, rows: Array, columns: Array, values: Array | float) -> None:
        every = np.broadcast_arrays(rows, columns, values)
        self._entries.append([each[every[2] != 0] for each in every])

    def offer_options(self, options: Options) -> None:
        lagrangian = self._lagrangian
        item = options.item
        self._options = options
        self._picks = self._add_columns(options.loss, 0, 1, True)
        self._put(lagrangian.limit[:, item], self._picks, options.outcome.terms - self._best.terms[:, item])
        _, owner, counts = np.unique(item, return_inverse=True, return_counts=True)
        several = counts[owner] > 1
        rows = self._add_rows(np.full(int(np.sum(counts > 1)), -np.inf), 1)
        self._put(rows[np.cumsum(counts > 1)[owner[several]] - 1], self._picks[several], 1)

    def offer_ranges(self, ranges: Ranges) -> None:
        lagrangian = self._lagrangian.take(ranges.item)
        start = self._best.levels[ranges.item]
        items = lagrangian.items
        gains = lagrangian.priced(self._prices)
        lots = lagrangian.items.lots
        assert lots is not None
        span = ranges.high - ranges.low
        weights = np.abs(lagrangian.on_levels) - (0 if lagrangian.on_shortages is None else lagrangian.on_shortages)
        shares = weights * lots.pack * lagrangian.at_slots(1 / lagrangian.coverage)[:, :, None]
        unseen = shares.any(axis=0) & (shares.max(axis=0) < DROPPED_ENTRY)
        whole = (lots.pack > 0) & (span <= _MOST_PACKS * lots.pack) & ~unseen
        step = np.where(whole, lots.pack, np.where(span > 0, span, 1) / 100)
        reach = times(np.abs(items.matrix), span)
        reach = np.where(items.general_rows, np.sum(reach + span, axis=1, keepdims=True), reach)
        if (elastic := items.elastic) is not None:  # the scale moves a shortage by at most E |ε| and what it earns
            absolute = 2 * items.demand.shortage(0.0) - items.demand.mean
            rise = elastic.curve.at(ranges.high)[0] - elastic.curve.at(ranges.low)[0]
            assert elastic.chord is not None
            reach = reach + (rise + elastic.chord[..., 1] * span) * (absolute + np.abs(elastic.earned))
        ends = [
            np.where(whole, np.round((end - start) / step), (end - start) / step) for end in (ranges.low, ranges.high)
        ]
        moves = self._add_columns(-gains.linear * step, ends[0], ends[1], whole)
        unit = np.where(reach > 0, np.minimum(reach / 100, items.size), 1)
        shorts = self._add_columns(
            gains.mismatch * unit, -np.minimum(items.shortage(start) - items.least_shortage, reach) / unit, reach / unit
        )
        self._ranges = ranges
        self._moves = moves
        self._step = step
        self._put(lagrangian.limit[:, :, None], moves, lagrangian.on_levels * step)
        if lagrangian.on_shortages is not None:
            self._put(lagrangian.limit[:, :, None], shorts, lagrangian.on_shortages * unit)
        self._limit_ranges(items, start, ranges, moves, shorts, step * (span > 0), unit * (reach > 0))

        either = (lots.minimum > lots.pack) & (ranges.low <= lots.on_hand) & (span > 0)
        ordering = self._add_columns(np.zeros(int(either.sum())), 0, 1, True)
        for sign, order in ((1, lots.minimum), (-1, ranges.high - lots.on_hand)):
            rows = self._add_rows(sign * (lots.on_hand - start)[either])
            self._put(rows, moves[either], sign * step[either])
            self._put(rows, ordering, -sign * order[either])

    def _limit_ranges(
        self, items: Items, start: Array, ranges: Ranges, moves: Array, shorts: Array, step: Array, unit: Array
    ) -> None:
        """The tangents and the promises, on the columns `moves` and `shorts`, which count in `step` and `unit`."""
        cover = times(items.matrix, start)
        short = items.shortage(start)

        def limit(
            given: Array, on_cover: Array | float, on_shortage: float, low: Array, on_level: Array | float = 0
        ) -> None:
            """Rows on the changes in the cover, shortage and level of each position where `given`."""
            *_, item, channel = where = np.nonzero(given)
            rows = self._add_rows(low[where])
            weights = np.broadcast_to(on_cover, given.shape)[where][:, None] * items.matrix[item, channel]
            weights[np.arange(item.size), channel] += np.broadcast_to(on_level, given.shape)[where]
            self._put(rows[:, None], moves[item], weights * step[item])
            self._put(rows, shorts[item, channel], on_shortage * unit[item, channel])

        points = np.sort(ranges.covers, axis=0)
        risk = 1 - items.demand.cdf(points)
        tangent = items.demand.shortage(points) + risk * (points - cover) - short
        fresh = np.diff(risk, axis=0, prepend=2) < -LEVEL_PRECISION
        limit(fresh & (unit > 0) & ~items.general_rows, risk, 1, np.minimum(tangent, 0))
        if (pooled := items.general_rows & (unit > 0)).any():
            item, channel = np.nonzero(pooled)
            values, slopes = items.tangents(ranges.levels)
            planes = values + times(slopes, start - ranges.levels) - short
            rows = self._add_rows(np.minimum(planes[:, item, channel], 0))
            self._put(rows[:, :, None], moves[item], -slopes[:, item, channel] * step[item])
            self._put(rows, shorts[item, channel], unit[item, channel])
        leeway = items.leeway(start) / 10
        if items.covers is not None:
            limit(np.isfinite(items.covers.low), 1, 0, np.minimum(items.covers.low - cover - leeway, 0))
            limit(np.isfinite(items.covers.high), -1, 0, np.minimum(cover - items.covers.high - leeway, 0))
        if (fills := items.fills) is not None:
            room = np.maximum(fills.room(start, cover, short), 0)
            limit(np.isfinite(room), -fills.share, -1, -room, fills.share)

    def solve(self, deadline: Deadline, allowance: float, most_nodes: float, **options: object) -> Choice:
        """Search within this allowance of work. `options` go to HiGHS, with losses in the unit."""
        cost_of_a_node = self._width + _BASE_COLUMNS
        if _ROOT_NODES * cost_of_a_node > _OVERDRAFT * allowance:  # no limit on nodes could cut its root short
            return Choice(None, 0.0, allowance)
        nodes = int(min(max(allowance / cost_of_a_node, 1), most_nodes, 2**31 - 1))
        try:
            found = self._matrix_form().minimum(deadline, mip_max_nodes=nodes, **_HIGHS, **options)
        except (InfeasibleError, SolverError) as error:
            return Choice(None, np.inf if isinstance(error, InfeasibleError) else 0.0, _ROOT_NODES * cost_of_a_node)
        levels = None if found.values is None else self._levels(found.values)
        return Choice(levels, max(found.bound, 0.0) * self._unit, (_ROOT_NODES + found.nodes) * cost_of_a_node)

    def _matrix_form(self) -> MatrixForm:
        row, _, value = map(np.concatenate, zip(*self._entries, strict=True))
        largest, least = np.zeros(self._height), np.full(self._height, np.inf)
        np.maximum.at(largest, row, np.abs(value))
        np.minimum.at(least, row, np.abs(value))
        largest[largest == 0] = 1
        divisor = clip(least / _LEAST_ENTRY, largest / _MOST_MAGNIFIED, largest)
        priced = np.flatnonzero(self._prices > 0)  # the limits come first among the rows
        unused = self._add_columns(self._prices[priced] * largest[priced], 0, np.inf)
        self._put(priced, unused, -largest[priced])
        self._add_columns(np.zeros(1), 0, 0)  # HiGHS judges no rows without a column
        row, column, value = map(np.concatenate, zip(*self._entries, strict=True))
        cost, low, high, whole = np.hstack(self._columns)
        matrix = sparse.csr_array((value / divisor[row], (row, column)), shape=(self._height, self._width))
        return MatrixForm(cost, np.array([low, high]), whole, matrix, np.hstack(self._rows) / divisor)

    def _levels(self, values: Array) -> Array:
        levels = self._best.levels.copy()
        picked = values[self._picks] > 0.5
        ranges = self._ranges
        levels[self._options.item[picked]] = self._options.outcome.levels[picked]
        levels[ranges.item] = clip(levels[ranges.item] + values[self._moves] * self._step, ranges.low, ranges.high)
        return levels
