"""What a history's stock counts say: when they were taken, what was on show, and what is left."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from dcopt.common.values import Array

_FLAG = "--stock-at start or --stock-at end"


@dataclass(frozen=True)
class Stock:
    """Arrays of (series, periods), NaN where stock is not known."""

    opening: Array  # at the start of the period, after ordering
    closing: Array  # negative for a backlog
    sold_out: Array
    notes: tuple[str, ...] = ()

    def until(self, periods: int) -> Stock:
        return Stock(self.opening[:, :periods], self.closing[:, :periods], self.sold_out[:, :periods], self.notes)


def read_counts(counts: Array, sales: Array, lost: Array, counted_at: str | None) -> Stock:
    """The stock of each period. `lost` is false for series with backorders, whose sales no stock cuts short."""
    if np.isnan(counts).all():
        return Stock(counts, counts, np.zeros(counts.shape, bool))
    lost, sales, notes = lost[:, None], np.nan_to_num(sales), list[str]()
    counts = np.where(lost, np.maximum(counts, 0), counts)
    restocked = lost & (sales > np.maximum(np.ceil(counts), counts * (1 + 1e-6)))
    if counted_at is None:
        counted_at, notes = _when_counted(counts, sales, restocked.sum() / max(np.sum(lost & ~np.isnan(counts)), 1))
    # Whole sales against a fractional stock ran out when no whole unit was left.
    whole = np.all(sales == np.round(sales), axis=1, keepdims=True)
    if counted_at == "end":
        sold_out = lost & np.where(whole, counts < 1, counts <= 1e-6 * sales)
        return Stock(np.maximum(counts + sales, 0), counts, sold_out, tuple(notes))
    closing = np.where(lost, np.maximum(counts - sales, 0), counts - sales)
    if counted_at == "unknown":
        return Stock(np.full(counts.shape, np.nan), closing, np.zeros(counts.shape, bool), tuple(notes))
    if restocked.any():
        notes.append(f"Sales are above stock {restocked.sum():,} times, which is taken as restocked, not as sold out.")
    sold_out = lost & ~restocked & (sales >= np.where(whole, np.floor(counts), counts * (1 - 1e-6)))
    return Stock(np.maximum(counts, 0), closing, sold_out, tuple(notes))


def read_shared_counts(counts: Array, sales: Array, lost: Array, counted_at: str | None, holders: Array) -> Stock:
    """The same, where each series sells from the stock of its holder, and so sells out with it."""
    if not (guests := holders != np.arange(holders.size)).any():
        return read_counts(counts, sales, lost, counted_at)
    drawn = np.zeros(sales.shape)
    np.add.at(drawn, holders, np.nan_to_num(sales))
    stock = read_counts(np.where(guests[:, None], np.nan, counts), drawn, lost, counted_at)
    return replace(stock, sold_out=stock.sold_out[holders] & lost[:, None])


def _when_counted(counts: Array, sales: Array, restocked: float) -> tuple[str, list[str]]:
    """A closing count falls by its own period's sales, and an opening count by those of the period before."""
    fall = counts[:, :-1] - counts[:, 1:]
    own, previous = (np.abs(fall - each) < 1e-6 * each for each in (sales[:, 1:], sales[:, :-1]))
    for_end, for_start = np.sum(own & ~previous), np.sum(previous & ~own)
    changed = ~np.isnan(fall) & (sales[:, 1:] != sales[:, :-1])
    topped_up = np.sum(changed & (np.abs(fall - np.diff(sales)) < 1e-6))  # to the same level in every period
    plain = max(5, 0.3 * changed.sum())
    if for_start >= plain and for_start > for_end:
        return "start", []
    with_own = _opposed(counts[:, 1:], sales[:, 1:])
    opposed = with_own > 4 and with_own > 2 * _opposed(counts[:, 1:], sales[:, :-1])
    if max(for_end, topped_up) >= max(plain, 3 * for_start) or (opposed and restocked > 0.05):
        return "end", [
            "Stock falls with its own period's sales, so it is taken as the count at the end of the period. "
            "If it is not, give --stock-at start."
        ]
    if restocked > 0.2:
        return "unknown", [
            f"Sales are above stock in {restocked:.0%} of periods, so it is not the level after ordering, and is not "
            f"used for sell-outs or effects. Say when it was counted with {_FLAG}."
        ]
    return "start", [
        f"Stock is low when sales are high, as a closing count is. Say which it is with {_FLAG}."
    ] * opposed


def _opposed(counts: Array, sales: Array) -> float:
    """By how many standard errors stock and sales move against each other within series."""
    known = ~np.isnan(counts)
    size = np.maximum(known.sum(axis=1, keepdims=True), 1)
    scores = []
    for values in (np.where(known, counts, 0), np.where(known, sales, 0)):
        centred = (values - values.sum(axis=1, keepdims=True) / size) * known
        spread = np.sqrt(np.sum(centred**2, axis=1, keepdims=True) / size)
        scores.append(centred / np.where(spread > 1e-9 * np.abs(values).max(initial=0), spread, np.inf))
    products = scores[0] * scores[1]
    return float(-products.sum() / np.sqrt(int(np.count_nonzero(products)) or 1))


def _last_count(closing: Array) -> Array:
    return np.asarray(closing.shape[1] - 1 - np.argmax(~np.isnan(closing[:, ::-1]), axis=1))


def _sold_since_count(closing: Array, sales: Array) -> Array:
    """For each series, the sales after its latest count; 0 if it has none."""
    since = np.arange(closing.shape[1]) > _last_count(closing)[:, None]
    return np.asarray(np.sum(sales, axis=1, where=since & ~np.isnan(sales)))


def last_stock(closing: Array, sales: Array) -> Array:
    """Each series' latest count less what has sold since, NaN if it has none."""
    return np.asarray(closing[np.arange(len(closing)), _last_count(closing)] - _sold_since_count(closing, sales))
