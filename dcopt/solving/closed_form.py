"""The closed form (16) to (19), for any number of channels and any mix of lost sales and backorders."""

from __future__ import annotations

import numpy as np

from dcopt.common.display import amount
from dcopt.common.values import Array, determinants, inverses, times
from dcopt.errors import NotApplicableError
from dcopt.model.arrival.equivalent import as_given, at_arrival
from dcopt.model.arrival.models import Cycle
from dcopt.model.catalogue import cover_matrix, has_links
from dcopt.model.elastic.power import is_elastic
from dcopt.model.model import Model, check_model
from dcopt.model.problem import Problem
from dcopt.plans.constraint_report import describe_limit
from dcopt.plans.limits import constraint_reports

_SINGULAR = 1e-9


class Declined(NotApplicableError):
    """The closed form does not apply. `reason` is the kind of cause, with no figures, for tallies."""

    def __init__(self, reason: str, detail: str = "") -> None:
        super().__init__(f"the closed form does not apply, because {reason}{detail}.")
        self.reason = reason


def closed_form(model: Model) -> Array:
    """The optimal levels y = (I − G)⁻¹ F⁻¹(s), in units, shaped (items, channels).

    model: where the formula fails for it, NotApplicableError gives the cause.

    >>> import dcopt
    >>> dcopt.closed_form(dcopt.paper_model()).round(2)
    array([[592.55, 388.54]])
    """
    check_model(model)
    model = at_arrival(model)
    if declined := obstacle(model):
        raise declined
    ratios = np.where(model.present, critical_ratios(model), 0.5)
    if (outside := ~((ratios > 0) & (ratios < 1))).any():
        at = int(np.argmax(outside))
        raise Declined("a critical ratio leaves (0, 1)", f": it is {amount(ratios.flat[at])} for {model.label(at)}")
    levels = levels_for(model, ratios)
    for reason, passed, bound in (
        ("a capacity binds", levels > model.highest, model.capacity),
        ("stock on hand or zero binds", levels < model.lowest, model.lowest),
    ):
        if passed.any():
            at = int(np.argmax(passed))
            wish = f"{model.label(at)} would get {amount(levels.flat[at])}"
            raise Declined(reason, f": {wish}, past its limit of {amount(bound.flat[at])}")
    for name, each in constraint_reports(Problem(model), levels).items():
        if not each.met:
            raise Declined("a constraint binds", f": {name} ({describe_limit(each.min, each.max)})")
    return levels


def obstacle(model: Model) -> Declined | None:
    """Why the closed form covers no model of this form, whatever its numbers. `model` is that at arrival."""
    if has_links(as_given(model)):
        return Declined("channels share stock")
    if is_elastic(as_given(model)):
        return Declined("a row has an elasticity")
    if isinstance(model, Cycle) and (model.terms.keys() - as_given(model).terms.keys()):
        return Declined("an order must last several periods, or has a fee")
    if model.terms:
        return Declined("the objective has a term of its own", f": {next(iter(model.terms))}")
    if model.integer:
        return Declined("case packs or minimum orders need an integer program")
    if any(each.needs_scenarios for each in model.constraints.values()):
        return Declined("a cvar constraint needs scenarios")
    return None


def critical_ratios(model: Model) -> Array:
    """The optimal service levels s = (u − m + w) / k with (I − G)' w = m: equations (16) and (17)."""
    worth = times(_inverse(model).swapaxes(1, 2), model.margin)
    gain = model.underage - model.margin + worth
    return np.asarray(np.divide(gain, model.mismatch, out=np.where(gain > 0, np.inf, 0), where=model.mismatch > 0))


def levels_for(model: Model, ratios: Array) -> Array:
    """The levels that give these service levels: equations (18) and (19)."""
    return np.where(model.present, times(_inverse(model), model.demand.quantile(ratios)), 0.0)


def _inverse(model: Model) -> Array:
    if (singular := np.abs(determinants(cover_matrix(model))) < _SINGULAR).any():
        raise Declined("I - G is singular", f" for item {model.items[int(np.argmax(singular))]!r}")
    return inverses(cover_matrix(model))
