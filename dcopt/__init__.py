"""Plan stock for a store and an online channel, when stock on show moves demand between them.

>>> import dcopt
>>> dcopt.solve(dcopt.paper_model()).levels.round(2)
array([[592.55, 388.54]])
"""

import ast
import functools
import importlib.util
from typing import TYPE_CHECKING

from dcopt.common import concurrency as _concurrency  # noqa: F401  (it prepares HiGHS for any later fork)
from dcopt.version import __version__ as __version__

if TYPE_CHECKING:
    from dcopt import cvxpy as cvxpy
    from dcopt import pyomo as pyomo
    from dcopt.public import *  # noqa: F403
else:

    @functools.cache
    def _homes() -> dict[str, str]:
        """The module of each public name, from the text of `public.py`, since running it would load them all."""
        source = importlib.util.find_spec("dcopt.public").loader.get_source("dcopt.public") or ""
        imports = (node for node in ast.parse(source).body if isinstance(node, ast.ImportFrom))
        return {alias.name: node.module for node in imports for alias in node.names}

    def __getattr__(name: str) -> object:
        """Load on first use. Each plugin takes a second, and the command must start first to answer Ctrl-C."""
        if name in ("cvxpy", "pyomo"):
            return importlib.import_module(f"dcopt.{name}")
        if home := _homes().get(name):
            globals()[name] = getattr(importlib.import_module(home), name)
        else:
            public = importlib.import_module("dcopt.public")
            for each in ("__all__", *public.__all__):
                globals().setdefault(each, getattr(public, each))
        if name not in globals():
            raise AttributeError(f"module 'dcopt' has no attribute {name!r}")
        return globals()[name]

    def __dir__() -> list[str]:
        return sorted({*__getattr__("__all__"), *globals()})
