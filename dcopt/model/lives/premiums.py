"""A choice of lives as an objective of the usual form, so that any solver makes that choice, and bends it to limits.

An order that is not yet due gets a premium on its fixed cost, at which it loses in the objective what it loses against
waiting. One that is due gets none, so that a limit makes it smaller and does not stop it.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from dcopt.common.values import Array, read_only
from dcopt.demand.derived import WithAtom
from dcopt.model import profit
from dcopt.model.arrival.models import LIFE, Cycle
from dcopt.model.catalogue import cover_matrix
from dcopt.model.lives.choice import Lives
from dcopt.model.supply import tariff
from dcopt.model.supply.fees import FEES, Fees
from dcopt.model.terms import PAPERS_TERMS, Straight

_NUDGE = 0.02  # of an order in fractions, over which its slope is taken
_MOST_TILT = 0.7  # of the cost of a leftover, that may be waived


def with_choice(cycle: Cycle, chosen: Lives, choosing: Array) -> Cycle:
    """`choosing` marks the rows that `chosen` is about."""
    ordered = np.where(choosing, cycle.on_hand + chosen.orders.reshape(cycle.shape), cycle.outcomes.course.reference)
    cycle = _tilted(cycle, ordered, chosen.shifted.reshape(cycle.shape))
    cycle = _with_overfilling_costs(cycle, chosen)
    terms = {**cycle.terms, FEES: _fees(cycle, chosen, ordered, choosing)}
    return replace(cycle, terms=terms, shortened_for=chosen.shortened_for)


def _gain(cycle: Cycle, levels: Array, rows: Array, first: Array, second: Array) -> Array:
    """What each item earns more, before fees, with these rows at the first levels than at the second."""
    both = np.array([np.where(rows, each, levels) for each in (first, second)])
    profits = sum(term.values(cycle, both, cycle.demand) for term in (*PAPERS_TERMS, cycle.straight))
    return np.asarray(np.subtract(*np.sum(profits, axis=2)))


def _row_gains(cycle: Cycle, levels: Array, first: Array, second: Array) -> Array:
    """The same for each row on its own."""
    channels = np.arange(cycle.shape[1])
    return np.column_stack([_gain(cycle, levels, channels == at, first, second) for at in channels])


def _tilted(cycle: Cycle, levels: Array, shifted: Array) -> Cycle:
    """With the cost on each of some rows' levels that makes these levels the best."""
    if not shifted.any():
        return cycle
    step = np.where(cycle.case_pack > 0, cycle.case_pack, _NUDGE * np.abs(levels - cycle.on_hand) + 1e-100)
    slope = _row_gains(cycle, levels, levels + step, levels - step) / (2 * step)
    straight = cycle.straight
    least = _MOST_TILT * np.minimum(profit.linear_term(cycle) + straight.gain, 0)
    tilt = shifted * np.maximum(slope, least)
    return replace(
        cycle, terms={**cycle.terms, LIFE: Straight(straight.gain - tilt, straight.constant + tilt * levels)}
    )


def _with_overfilling_costs(cycle: Cycle, chosen: Lives) -> Cycle:
    """With a cost on each unit beyond a row's share of filling up: one more shortage function, of a certain demand.

    Without it, the item that is cheapest to hold would fill up every order, and pile up for ever.
    """
    own = np.einsum("ijj->ij", cover_matrix(cycle))
    cost = chosen.overfilling_cost.reshape(cycle.shape) / np.where(own > 0, own, np.inf)
    if not (rows := np.flatnonzero(cost)).size:
        return cycle
    reference, before = cycle.outcomes.course.reference, cycle.demand
    atom = profit.cover(cycle, reference) + own * (cycle.on_hand + chosen.most_filling.reshape(cycle.shape) - reference)
    share = cost.flat[rows] / (cost + cycle.mismatch).flat[rows]
    demand = before.with_groups([(rows, WithAtom.of(before.take(rows), atom.flat[rows], share))])
    per_demand = cycle.margin + cycle.overage
    straight = cycle.straight
    constant = straight.constant + per_demand * before.mean + cost * atom - (per_demand + cost) * demand.mean
    return replace(
        cycle,
        base_demand=demand,
        mixed=cycle.mixed | (cost > 0),
        extra_overage=read_only(cycle.extra_overage + cost),
        terms={**cycle.terms, LIFE: replace(straight, constant=constant)},
    )


def _fees(cycle: Cycle, chosen: Lives, ordered: Array, choosing: Array) -> Fees:
    advantage = chosen.row_advantage.reshape(cycle.shape)
    tiered = tariff.has_tiers(cycle) & choosing
    levels = np.where(advantage < 0, cycle.on_hand, ordered)
    gains = _row_gains(cycle, levels, ordered, cycle.on_hand) if tiered.any() else 0.0
    row_premium = (advantage <= 0) * tiered * np.maximum(gains - cycle.setup_cost - advantage, 0)

    codes = np.where(tariff.under_a_supplier(cycle) & choosing, cycle.supplier_of, -1)
    totals = np.zeros(len(cycle.suppliers) + 1)
    np.subtract.at(totals, codes, (cycle.setup_cost + row_premium) * (levels > cycle.on_hand))
    for at in range(cycle.shape[1]):  # an item's rows from one supplier go together, and count at the first
        same = codes == codes[:, at, None]
        np.add.at(totals, codes[:, at], _gain(cycle, levels, same, levels, cycle.on_hand) * ~same[:, :at].any(axis=1))
    premium = (chosen.advantage <= 0) * np.maximum(totals[:-1] - chosen.fee - chosen.advantage, 0)
    return Fees(premium, row_premium, usual_saving=chosen.saving.reshape(cycle.shape))
