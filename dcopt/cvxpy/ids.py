"""cvxpy tells variables apart by numbers that each process counts anew, so unpickled ones can pass for others."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import cvxpy as cp
from cvxpy.lin_ops import lin_utils

from dcopt.errors import InputError


def next_id() -> int:
    return int(lin_utils.get_id())


def renumber(nodes: Iterable[Any], past: int) -> None:
    """Give variables and constraints new ids. These, and all later ones of this process, lie `past` a given one."""
    lin_utils.ID_COUNTER.count = max(lin_utils.ID_COUNTER.count, past)
    for node in nodes:
        node.id = next_id()


def refuse_shared_ids(nodes: Iterable[Any]) -> None:
    """Raise if two different variables in these expressions and constraints have one id."""
    variables = dict[int, cp.Variable]()
    seen = set[int]()
    waiting = list(nodes)
    while waiting:
        if id(node := waiting.pop()) in seen:
            continue
        seen.add(id(node))
        waiting += node.args
        if isinstance(node, cp.Variable) and variables.setdefault(node.id, node) is not node:
            raise InputError(
                f"cvxpy takes the variables {variables[node.id].name()} and {node.name()} for one, because one of them "
                "was pickled or copied. Make your own variables in the process that solves."
            )
