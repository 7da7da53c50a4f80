"""A user's options for one solve, checked against each other."""

from __future__ import annotations

import logging
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field

from numpy.typing import ArrayLike

from dcopt.common.clock import NEVER, Deadline
from dcopt.errors import InputError, NotApplicableError, choose
from dcopt.model.model import Model, check_model
from dcopt.model.problem import Problem
from dcopt.program.program import FORMULATIONS
from dcopt.solving.effort import Effort
from dcopt.solving.general.functions import Function, named
from dcopt.solving.general.solvers import BACKENDS

METHODS = ("auto", "closed-form", "exact", "saa")


@contextmanager
def narrated(verbose: bool) -> Iterator[None]:
    """Print dcopt's own steps, as a general solver prints its log."""
    log = logging.getLogger("dcopt")
    handler = logging.StreamHandler(sys.stdout)
    level = log.level
    if verbose:
        handler.addFilter(lambda record: record.levelno < logging.WARNING)  # warnings have their own way out
        log.addHandler(handler)
        log.setLevel(min(logging.INFO, log.getEffectiveLevel()))
    try:
        yield
    finally:
        if verbose:
            log.removeHandler(handler)
            log.setLevel(level)


@dataclass(frozen=True, kw_only=True, eq=False)
class Options:
    """The arguments of `dcopt.solve` that concern one period."""

    method: str = "auto"
    solver: str | None = None
    backend: str | None = None
    formulation: str = "cuts"
    samples: int | None = None
    scenarios: ArrayLike | None = None
    seed: int = 0
    sampling: str = "stratified"
    constraints: Function | Sequence[Function] = ()
    effort: Effort = field(default_factory=Effort)
    explain: bool = True  # whether to look for the cause when a solver finds no plan, which takes many solves

    def __post_init__(self) -> None:
        object.__setattr__(self, "method", choose("method", self.method, METHODS))
        object.__setattr__(self, "formulation", choose("formulation", self.formulation, FORMULATIONS))
        if self.backend is not None:
            object.__setattr__(self, "backend", choose("backend", self.backend, BACKENDS))
        if self.solver is not None and not isinstance(self.solver, str):
            raise InputError(f"solver must be a name such as 'highs', not {self.solver!r}.")
        if self.method in ("closed-form", "exact") and self.sampled:
            raise InputError(
                f"method {self.method!r} uses no samples or scenarios. Leave them out, or use method 'saa'."
            )
        if self.method == "closed-form" and (self.solver or self.needs_general):
            raise InputError(
                f"the closed form runs no solver, so it cannot take {self.needs_general or 'one'}. Use method 'exact'."
            )
        if self.native and self.needs_general:
            raise InputError(f"the solver native cannot take {self.needs_general}. Use the solver highs or clarabel.")

    @property
    def sampled(self) -> bool:
        given = self.samples is not None or self.scenarios is not None
        return given or self.method == "saa" or self.formulation == "scenarios"

    @property
    def native(self) -> bool:
        return self.solver is not None and self.solver.lower() == "native"

    @property
    def general(self) -> str | None:
        """The general solver that is named, if any."""
        return None if self.native else self.solver

    @property
    def functions(self) -> dict[str, Function]:
        listed = [self.constraints] if callable(self.constraints) else self.constraints
        if not isinstance(listed, list | tuple) or not all(map(callable, listed)):
            raise InputError("constraints must be functions. To add a Budget or the like, use model.with_constraints.")
        return named(listed)

    @property
    def needs_general(self) -> str | None:
        """What among the options only a general solver can honour."""
        wishes = {
            "constraint functions": self.functions,
            "a backend": self.backend,
            "solver_options": self.effort.solver_options,
            "formulation 'scenarios'": self.formulation == "scenarios",
        }
        return next((wish for wish, given in wishes.items() if given), None)

    def problem(self, model: Model) -> Problem:
        """What these options ask to optimise for this model."""
        check_model(model)
        for name, constraint in model.constraints.items():
            if name in self.functions:
                raise InputError(f"the function {name!r} has the name of one of the model's constraints. Rename one.")
            if constraint.needs_scenarios and self.method in ("closed-form", "exact"):
                raise NotApplicableError(
                    f"{name} is defined on scenarios, which method {self.method!r} lacks. Use method 'saa'."
                )
        return Problem.of(model, self.samples, self.scenarios, self.seed, self.sampling, sampled=self.sampled)


def for_a_comparison(deadline: Deadline = NEVER) -> Options:
    """For a plan that is only set beside another, and so need not be proved as that one is."""
    return Options(effort=Effort(deadline, mip_gap=1e-5, work=0.1), explain=False)
