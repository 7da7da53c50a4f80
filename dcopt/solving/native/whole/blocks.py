"""Which items can be searched apart, such as those of each supplier."""

from __future__ import annotations

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from dcopt.common.values import Array
from dcopt.solving.native.market import Market

_WIDE, _MANY_GROUPS = 0.25, 8  # among so many limits, one that covers this share of the items spans the others


def blocks_of(market: Market) -> list[tuple[Array, Array]]:
    """Sets of items, each with its limits, that share no limit with each other but those that span them."""
    count, limits = market.stakes.size, market.bound.size
    covered = np.bincount(market.limit.ravel(), minlength=limits + 1)
    if limits == 1 and covered[0] == count:
        return []
    narrow = (covered <= _WIDE * count) | (np.sum(covered[:-1] <= _WIDE * count) < _MANY_GROUPS)
    narrow[-1] = False
    slot, item = np.nonzero(narrow[market.limit])
    links = sparse.coo_array(
        (np.ones(item.size), (item, count + market.limit[slot, item])), shape=(count + limits,) * 2
    )
    block = connected_components(links, directed=False)[1]
    order = np.argsort(block, kind="stable")
    members = np.split(order, np.flatnonzero(np.diff(block[order])) + 1) if block.any() else []
    return [(each[each < count], each[each >= count] - count) for each in members if each[0] < count <= each[-1]]
