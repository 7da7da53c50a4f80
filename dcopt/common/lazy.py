"""SciPy's packages, loaded on first use. They take longer than all of dcopt, and many commands need neither."""

from __future__ import annotations

import importlib
from typing import Any


class _Package:
    """Unlike `importlib.util.LazyLoader`, it is safe in threads and leaves `sys.modules` as others expect it."""

    def __init__(self, name: str) -> None:
        self._name = name

    def __getattr__(self, member: str) -> Any:
        if member.startswith("_"):  # as when a tool inspects the module that holds it
            raise AttributeError(member)
        found = vars(self)[member] = getattr(importlib.import_module(self._name), member)
        return found


sparse = _Package("scipy.sparse")
special = _Package("scipy.special")
