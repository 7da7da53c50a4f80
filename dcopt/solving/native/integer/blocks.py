"""Connected components: the items that can be searched apart, such as those of each supplier."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import sparse

from dcopt.common.values import Array
from dcopt.solving.native.pricing.lagrangian import Lagrangian

_WIDE, _MANY_GROUPS = 0.25, 8  # among so many limits, one that covers this share of the items spans the others


class Block(NamedTuple):
    items: Array
    limits: Array


def blocks_of(lagrangian: Lagrangian, kept: Array) -> list[Block]:
    """Sets of items, each with its limits, that share no limit with each other but those that span them.

    A wide limit spans them, unless it is one to be `kept` and there are few narrow ones.
    """
    count = lagrangian.stakes.size
    limits = lagrangian.bound.size
    covered = np.bincount(lagrangian.limit.ravel(), minlength=limits + 1)
    if limits == 1 and covered[0] == count:
        return []
    from scipy.sparse.csgraph import connected_components

    narrow = covered[:-1] <= _WIDE * count
    narrow = np.append(narrow | (kept & (narrow.sum() < _MANY_GROUPS)), False)
    slot, item = np.nonzero(narrow[lagrangian.limit])
    links = sparse.coo_array(
        (np.ones(item.size), (item, count + lagrangian.limit[slot, item])), shape=(count + limits,) * 2
    )
    block = connected_components(links, directed=False)[1]
    order = np.argsort(block, kind="stable")
    members = np.split(order, np.flatnonzero(np.diff(block[order])) + 1) if block.any() else []
    blocks = [(each[each < count], each[each >= count] - count) for each in members if each[0] < count <= each[-1]]
    return [Block(items, own) for items, own in blocks if items.size < count]
