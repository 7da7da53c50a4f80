"""Looking ahead: one factor on the cost of a leftover, for what a single period cannot see.

With backorders the one-period plan is already the best policy. With lost sales it errs in two ways.

- It charges a large lot for its first period's leftovers, though they dwindle over its life. The remedy is exact
  where it matters most: a lot is bought for an empty shelf if, and only if, it pays over its life.
- It counts a shortage at its full cost, though a unit that prevents one is then missing in the next periods, whose
  orders are by then placed. That grows as the root of the lead time. Its constants were fitted to value iteration on
  random items.
"""

from __future__ import annotations

import numpy as np

from dcopt.common.values import Array, in_packs
from dcopt.demand.demand import Demand
from dcopt.model.catalogue import Catalogue
from dcopt.model.profit import linear_term

_PER_PERIOD = 0.5  # what each period of the lead time adds to the factor's square
_BUSY = 3.5  # a period counts if one of about this many brings an order
_DISCOUNTED = 0.75
_LEAST_LEFTOVERS = 0.7
_MOST_CELLS = 128  # of a lot, in the renewal equation


def lot_sizes(model: Catalogue) -> Array:
    """The smallest order that is allowed, or 0 where any is."""
    return np.asarray(np.maximum(in_packs(model.min_order, model.case_pack), model.case_pack))


def extra_overage(model: Catalogue, demand: Demand, delay: Array, lives: Array) -> Array:
    """What looking ahead adds to o, for a model whose one period stands for so many of the delay's.

    Only the part of o that stock effects do not earn back is weighed.
    """
    over, ratio = _net_costs(model)
    lot, extra = lot_sizes(model), np.zeros(model.shape)
    rows = np.flatnonzero(~model.backorder & (ratio > 0) & ((lot > 0) | (delay > 0)))
    rows, turnover, first = _selling(demand, rows, lot)
    discount = model.discount ** lives.flat[rows]
    life = _over_life(demand.take(rows), lot.flat[rows], first, discount)
    ratio, delay = ratio.flat[rows], delay.flat[rows] / lives.flat[rows]

    periods = delay * (1 - (1 - turnover) ** _BUSY) * discount ** (_DISCOUNTED * np.sqrt(delay / turnover))
    # An item that barely pays is stocked only once it has run out, and so never has two orders on their way.
    periods *= -np.expm1(np.minimum(1 - ratio / np.maximum(life, _LEAST_LEFTOVERS), 0))
    square = 1 + _PER_PERIOD * periods
    factor = np.sqrt(square) / (1 + square * (first - life) / ratio)
    extra.flat[rows] = (factor - 1) * over.flat[rows]
    return np.asarray(np.maximum(extra, -model.overage))


def safety_stock(model: Catalogue, mean: Array) -> Array:
    """What the critical fractile holds beyond this mean demand."""
    ratio = _net_costs(model)[1]
    return np.asarray(model.demand.quantile(np.clip(ratio / (1 + np.abs(ratio)), 0.5, 0.999)) - mean)


def pays_only_over_life(model: Catalogue, demand: Demand, among: Array) -> Array:
    """The rows whose smallest order loses money in its first period, but earns some before it is sold out."""
    ratio, lot, found = _net_costs(model)[1], lot_sizes(model), np.zeros(model.shape, bool)
    rows, _, first = _selling(demand, np.flatnonzero(among & ~model.backorder & (lot > 0) & (ratio > 0)), lot)
    rows, first = rows[losing := first > ratio.flat[rows]], first[losing]
    found.flat[rows] = (
        _over_life(demand.take(rows), lot.flat[rows], first, np.full(rows.size, model.discount)) < ratio.flat[rows]
    )
    return found


def _net_costs(model: Catalogue) -> tuple[Array, Array]:
    """The cost of a leftover net of the sales that it draws, and the gain of a sale over that, or 0 if it is free."""
    over = -linear_term(model)
    under = model.mismatch * (1 - np.einsum("ijj->ij", model.stock_effect)) - over
    return over, np.divide(under, over, out=np.zeros(model.shape), where=over > 1e-12 * np.abs(under))


def _selling(demand: Demand, rows: Array, lot: Array) -> tuple[Array, Array, Array]:
    """The rows that sell at all, the share of a lot that sells in its first period, and its leftovers per sale then."""
    demand, lot = demand.take(rows), lot.flat[rows]
    share = 1 - demand.cdf(0.0)
    if (at := np.flatnonzero(lot)).size:
        lots = demand.take(at)
        share[at] = np.minimum((lots.shortage(0.0) - lots.shortage(lot[at])) / lot[at], 1)
    sells = share > 1e-9
    return rows[sells], share[sells], 1 / share[sells] - 1


def _over_life(demand: Demand, lot: Array, first: Array, discounts: Array) -> Array:
    """Leftovers per sale until a lot is sold out, both discounted.

    The sum A(y) of leftovers from y units solves the renewal equation A(y) = E(y − ε)+ + γ E A((y − ε)+).
    """
    life, whole = first.copy(), demand.discrete & (lot == np.round(lot))
    cells = np.minimum(np.where(whole, lot, 2 ** np.ceil(np.log2(16 * (1 + first)))), _MOST_CELLS).astype(int)
    cells[(lot == 0) | (first < 1e-9)] = 0
    for count in np.unique(cells[cells > 1]).tolist():
        at = np.flatnonzero(cells == count)
        discount = discounts[at]
        stock = np.arange(count + 1)[:, None] * lot[at] / count
        short = demand.take(at).shortage(stock)
        beyond = -np.diff(short, axis=0) / stock[1]  # the chance of selling more than 0, 1, ... cells
        masses, total = -np.diff(beyond, axis=0), stock - short[0] + short
        for cell in range(1, count + 1):
            later = np.einsum("ij,ij->j", masses[: cell - 1], total[cell - 1 : 0 : -1])
            total[cell] = (total[cell] + discount * later) / (1 - discount * (1 - beyond[0]))
        life[at] = total[-1] / (lot[at] - (1 - discount) * total[-1])
    return np.asarray(np.clip(life, 0, first))
