"""The cvxpy plugin: a model as expressions and constraints for your own problem."""

from dcopt.cvxpy.part import Part, Selection, formulate

__all__ = ["Part", "Selection", "formulate"]
