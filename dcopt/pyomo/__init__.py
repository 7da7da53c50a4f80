"""The Pyomo plugin: a model as a block of your own Pyomo model, and Ipopt from `pip install` alone."""

from dcopt.pyomo.block import StockBlock, formulate
from dcopt.pyomo.casadi_ipopt import ipopt

__all__ = ["StockBlock", "formulate", "ipopt"]
