"""Terms and kinds of constraint from outside the package, each with variables of its own."""

from dataclasses import dataclass

import numpy as np

from dcopt.model.limit import Constraint
from dcopt.model.rows import Rows, Variables, pick, total
from dcopt.model.terms import LinearForm, Term


@dataclass(frozen=True)
class Overflow(Term):
    """Each unit of a level above `shelf` costs `rent`."""

    shelf: float
    rent: float

    def lower(self, model, demand):
        n = model.present.size
        every = np.arange(n)
        above = Variables("above", demand.mean.ravel(), lower=0, positions=every)
        terms = {"above": pick(every, n), "level": pick(every, n, -1.0)}
        rows = Rows("above", terms, np.full(n, -self.shelf), variables=(above,), positions=every)
        return LinearForm({"above": np.full(n, -self.rent)}, rows=[rows])

    def values(self, model, levels, demand):
        return -self.rent * np.maximum(levels - self.shelf, 0)


@dataclass(frozen=True)
class Pallets(Term):
    """Each pallet that a level begins costs `fee`."""

    holds: float
    fee: float

    def lower(self, model, demand):
        n = model.present.size
        every = np.arange(n)
        count = Variables("count", np.ones(n), lower=0, integer=True, positions=every)
        terms = {"count": pick(every, n, self.holds), "level": pick(every, n, -1.0)}
        rows = Rows("room", terms, np.zeros(n), variables=(count,), positions=every)
        return LinearForm({"count": np.full(n, -self.fee)}, rows=[rows])

    def values(self, model, levels, demand):
        return -self.fee * np.ceil(levels / self.holds - 1e-6)


@dataclass(frozen=True)
class Tax(Term):
    """A cost on each unit of level, which needs no variable."""

    rate: float

    def lower(self, model, demand):
        return LinearForm({"level": np.full(model.present.size, -self.rate)})

    def values(self, model, levels, demand):
        return -self.rate * levels


@dataclass(frozen=True, kw_only=True)
class Stretchy(Constraint):
    """All levels together may pass `max` by up to 800."""

    kind = "stretchy"

    def rows(self, name, problem):
        extra = Variables("extra", np.array([100.0]), lower=0, upper=800)
        terms = {"level": total(-np.ones(problem.size.shape)), "extra": total(np.ones(1))}
        yield Rows(f"{name}_max", terms, np.array([-self.max]), variables=(extra,), limit=(name, "max"))

    def values(self, problem, levels):
        return np.array([levels.sum() - 800])


@dataclass(frozen=True, kw_only=True)
class Range(Constraint):
    """At most `max` rows hold stock, each up to 2,000 units."""

    kind = "range"

    def rows(self, name, problem):
        n = problem.size.size
        every = np.arange(n)
        listed = Variables("listed", np.ones(n), lower=0, upper=1, integer=True)
        yield Rows(
            "link", {"listed": pick(every, n, 2000.0), "level": pick(every, n, -1.0)}, np.zeros(n), variables=(listed,)
        )
        yield Rows("count", {"listed": total(-np.ones(n))}, np.array([-self.max]), limit=(name, "max"))

    def values(self, problem, levels):
        return np.array([np.count_nonzero(levels > 1e-6)], float)
