"""The solvers that dcopt knows. A new one needs an entry in `SOLVERS`; any other passes through untuned."""

from __future__ import annotations

import importlib.util
import shutil
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

from dcopt.common.concurrency import ONE_PYOMO_SOLVE
from dcopt.common.tolerances import LEAST_GAP, SOLVER_NOISE
from dcopt.errors import InputError, SolverError, choose, hint

BACKENDS = ("cvxpy", "pyomo")


@dataclass(frozen=True)
class Solver:
    """How to find and run one solver."""

    name: str
    backends: tuple[str, ...]  # the first is the default
    package: str | None = None  # what `pip install` must add
    program: str | None = None  # a program on PATH that serves as well
    integers: bool = True
    options: Mapping[str, Any] = field(default_factory=dict)
    integer_options: Mapping[str, Any] = field(default_factory=dict)
    fallbacks: tuple[Mapping[str, Any], ...] = ()  # options to add, each in turn, when it fails
    engine: Any = None  # a user's own Pyomo solver object

    @property
    def installed(self) -> bool:
        if self.package is None or (self.program and shutil.which(self.program)):
            return True
        return importlib.util.find_spec(self.package) is not None

    @property
    def remedy(self) -> str:
        return f"Run `pip install {self.package}`."


# Interior-point solvers aim at 1e-10. Where rounding stops them short, they must still reach 1e-7.
_ECOS = {
    **dict.fromkeys(("abstol", "reltol", "feastol"), 1e-10),
    **dict.fromkeys(("abstol_inacc", "reltol_inacc", "feastol_inacc"), 1e-7),
    "max_iters": 300,
}
_CLARABEL = {
    **dict.fromkeys(("tol_gap_abs", "tol_gap_rel", "tol_feas"), 1e-10),
    **dict.fromkeys(("reduced_tol_gap_abs", "reduced_tol_gap_rel", "reduced_tol_feas"), 1e-7),
    "max_iter": 400,
}
# One that circles round the optimum gets wider gaps to reach. Iterative refinement judges what it leaves.
_WIDER = (300, 300**2)
_ECOS_FALLBACKS = tuple(
    {key: times * _ECOS[key] for key in _ECOS if key.startswith(("abs", "rel"))} for times in _WIDER
)
_SHORT_STEPS = {"max_step_fraction": 0.9}  # longer ones stall at the edge of the cone of a log or an exponential
_CLARABEL_FALLBACKS = tuple(
    _SHORT_STEPS | {key: times * _CLARABEL[key] for key in _CLARABEL if "gap" in key} for times in (1, *_WIDER)
)
_HIGHS = dict.fromkeys(("primal_feasibility_tolerance", "dual_feasibility_tolerance"), SOLVER_NOISE)
_HIGHS_INTEGER = {
    "mip_feasibility_tolerance": LEAST_GAP,
    "dual_feasibility_tolerance": SOLVER_NOISE,
    "small_matrix_value": 1e-12,  # its presolve drops smaller products, though a level of millions multiplies them
}
_IPOPT = {"compl_inf_tol": SOLVER_NOISE}  # its `tol` is relative to the mean dual, which a few large ones swell
SOLVERS = {
    solver.name: solver
    for solver in (
        Solver("ecos", ("cvxpy",), "ecos", integers=False, options=_ECOS, fallbacks=_ECOS_FALLBACKS),
        Solver("clarabel", ("cvxpy",), "clarabel", integers=False, options=_CLARABEL, fallbacks=_CLARABEL_FALLBACKS),
        Solver("highs", BACKENDS, "highspy", options=_HIGHS, integer_options=_HIGHS_INTEGER),
        Solver("ipopt", ("pyomo",), "casadi", program="ipopt", integers=False, options=_IPOPT),
    )
}


def find(name: str, backend: str | None) -> tuple[Solver, str]:
    """The installed solver of this name, and the back end that runs it."""
    if backend is not None:
        backend = choose("backend", backend, BACKENDS)
    solver = SOLVERS.get(name.lower()) or _other(name, backend)
    if backend is not None and backend not in solver.backends:
        fitting = [each.name for each in SOLVERS.values() if backend in each.backends]
        raise InputError(
            f"{solver.name} runs through {solver.backends[0]} only. With {backend}, use {' or '.join(fitting)}."
        )
    if not solver.installed:
        raise SolverError(f"the solver {solver.name} is not installed. {solver.remedy}")
    return solver, backend or solver.backends[0]


def wrap(engine: Any) -> Solver:
    """A user's own Pyomo solver object."""
    if not (hasattr(engine, "solve") and hasattr(engine, "options")):
        raise InputError(f"solver must be a name, or what pyo.SolverFactory returns, not {engine!r}.")
    # The appsi solvers have no name, but their classes show it.
    appsi = [f"appsi_{each.__name__}" for each in type(engine).__mro__ if ".appsi.solvers." in each.__module__]
    name = str(getattr(engine, "name", None) or next(iter(appsi), type(engine).__name__)).lower()
    return replace(SOLVERS.get(name, Solver(name, ("pyomo",))), engine=engine)


def _other(name: str, backend: str | None) -> Solver:
    if backend != "pyomo":
        import cvxpy

        if name.upper() in cvxpy.installed_solvers():
            return Solver(name.lower(), ("cvxpy",))
    if backend != "cvxpy":
        import pyomo.environ as pyo
        from pyomo.common.log import LoggingIntercept

        with ONE_PYOMO_SOLVE, LoggingIntercept(module="pyomo"):  # it logs a traceback for each missing solver
            for spelt in (name.lower(), name):
                if (spelt in pyo.SolverFactory or shutil.which(spelt)) and pyo.SolverFactory(spelt).available(False):
                    return Solver(spelt, ("pyomo",))
    raise InputError(
        f"no solver {name!r} is installed for {backend or 'cvxpy or Pyomo'}. {hint(name, ['native', *SOLVERS])}"
    )
