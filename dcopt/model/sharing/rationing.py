"""Proportional rationing, for policies that ask more of a warehouse than it has."""

from __future__ import annotations

import numpy as np

from dcopt.common.tolerances import FEASIBILITY
from dcopt.common.values import Array
from dcopt.model.catalogue import Catalogue, at_source, to_source


def rationed(model: Catalogue, orders: Array, stock: Array) -> Array:
    """The orders, with the transfers cut to what each warehouse's stock allows. Both may have any axes in front.

    Whole transfers stay whole packs or units: what rounding leaves over goes to those that it cut most.
    """
    link, stock = model.supplied_by, np.maximum(stock, 0)
    asked = to_source(orders, link)
    if not (short := asked > stock).any():
        return orders
    shares = orders * at_source(np.divide(stock, asked, out=np.ones(asked.shape), where=short), link, 1)
    unit = np.where(model.case_pack > 0, model.case_pack, 1)
    counted = np.abs(orders / unit - np.round(orders / unit)) <= FEASIBILITY
    whole = at_source(short & (to_source(~counted, link) == 0), link) > 0
    given = np.where(whole, np.floor(shares / unit + FEASIBILITY) * unit, shares)
    turns = np.argsort(np.where(whole, (given - shares) / unit, 1), axis=-1, kind="stable")
    for turn in range(link.shape[1]):
        fits = at_source(stock * (1 + FEASIBILITY) - to_source(given, link), link) >= unit
        chosen = (np.arange(link.shape[1]) == turns[..., turn, None]) & whole & fits & (given < orders - unit / 2)
        given = given + chosen * unit
    return np.asarray(given)
