"""How each solver is told when to stop, and how it tells what it proved. One that is not listed is told nothing."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from dcopt.errors import InputError, hint

Settings = dict[str, Any]


@dataclass(frozen=True)
class Dialect:
    """One solver's own words, in one back end."""

    time: Callable[[float], Settings] | None = None  # from seconds
    gap: Callable[[float, float], Settings] = lambda absolute, relative: {}
    nodes: str | None = None  # the option that limits a branch and bound
    bound_gap: Callable[[Any], float] = lambda raw: math.inf  # of an integer program, from what the solver gave cvxpy
    nest: str | None = None  # the key under which cvxpy wants the solver's own options
    known: tuple[str, ...] | None = None  # all options, for an interface that passes over others in silence
    duals: bool = True
    spatial: bool = False  # whether its bound holds for a program that is not convex

    def flat(self, options: Mapping[str, Any]) -> Settings:
        """A user's options, whether they come plain or nested as cvxpy takes them."""
        nested = [key for key in (self.nest, "highs_options") if isinstance(options.get(str(key)), Mapping)]
        plain = {key: value for key, value in options.items() if key not in nested}
        flat = plain | {key: value for nest in nested for key, value in options[str(nest)].items()}
        return {key: value.item() if isinstance(value, np.generic) else value for key, value in flat.items()}


def _time(key: str) -> Callable[[float], Settings]:
    return lambda seconds: {key: seconds}


def _gap(absolute_key: str, relative_key: str) -> Callable[[float, float], Settings]:
    # A solver may measure a relative gap against an objective that lacks its constant.
    return lambda absolute, relative: {absolute_key: absolute, relative_key: 0.0}


_HIGHS_GAP = _gap("mip_abs_gap", "mip_rel_gap")
_SCIP_GAP = _gap("limits/absgap", "limits/gap")
_GUROBI_GAP = _gap("MIPGapAbs", "MIPGap")
_OR_TOOLS = Dialect(_time("time_limit_sec"), known=("time_limit_sec", "parameters_proto"))
_CVXPY = {
    "clarabel": Dialect(_time("time_limit")),
    "highs": Dialect(
        _time("time_limit"),
        _HIGHS_GAP,
        "mip_max_nodes",
        lambda raw: raw["info"].objective_function_value - raw["info"].mip_dual_bound,
    ),
    "scs": Dialect(_time("time_limit_secs")),
    "osqp": Dialect(_time("time_limit")),
    "glop": _OR_TOOLS,
    "pdlp": _OR_TOOLS,
    "scipy": Dialect(
        _time("time_limit"),
        lambda absolute, relative: {"mip_rel_gap": relative / 100},  # it has no absolute one
        None,  # cvxpy takes its limit on nodes for a failure
        lambda raw: raw.fun - raw.mip_dual_bound,
        nest="scipy_options",
    ),
    "scip": Dialect(
        _time("limits/time"),
        _SCIP_GAP,
        "limits/nodes",
        lambda raw: raw["model"].getPrimalbound() - raw["model"].getDualbound(),
        nest="scip_params",
        duals=False,  # it gives 0 for a row with one variable
    ),
    "gurobi": Dialect(
        _time("TimeLimit"), _GUROBI_GAP, "NodeLimit", lambda raw: raw["model"].ObjVal - raw["model"].ObjBound
    ),
    "cplex": Dialect(
        _time("timelimit"),
        _gap("mip.tolerances.absmipgap", "mip.tolerances.mipgap"),
        "mip.limits.nodes",
        lambda raw: raw["model"].solution.get_objective_value() - raw["model"].solution.MIP.get_best_objective(),
        nest="cplex_params",
    ),
}
# Pyomo's `timelimit` does not reach every solver, and kills a program that overruns it by a second.
_PYOMO = {
    "highs": Dialect(_time("time_limit"), _HIGHS_GAP, "mip_max_nodes"),
    "ipopt": Dialect(_time("max_cpu_time")),
    "glpk": Dialect(lambda seconds: {"tmlim": math.ceil(seconds)}),
    "cbc": Dialect(
        lambda seconds: {"sec": seconds, "timeMode": "elapsed"}, _gap("allowableGap", "ratioGap"), "maxNodes"
    ),
    "scip": Dialect(_time("limits/time"), _SCIP_GAP, "limits/nodes", duals=False, spatial=True),
    "gurobi": Dialect(_time("TimeLimit"), _GUROBI_GAP, "NodeLimit", spatial=True),
    "cplex": Dialect(_time("timelimit"), _gap("mip_tolerances_absmipgap", "mip_tolerances_mipgap"), "mip_limits_nodes"),
}


def family(name: str) -> str:
    """The solver behind one of Pyomo's interfaces, such as appsi_highs or gurobi_persistent."""
    return name.lower().removeprefix("appsi_").split("_")[0]


def dialect_of(name: str, backend: str) -> Dialect:
    return (_CVXPY.get(name) if backend == "cvxpy" else _PYOMO.get(family(name))) or Dialect()


def check_options(name: str, dialect: Dialect, options: Mapping[str, Any]) -> None:
    """Refuse an unknown option where the solver's interface would not."""
    if family(name) == "highs" and options:
        _check_with_highs(options)
    for key in options:
        if dialect.known is not None and key not in dialect.known:
            raise InputError(f"{name} has no option {key!r}. {hint(key, dialect.known)}")


def _check_with_highs(options: Mapping[str, Any]) -> None:
    import highspy

    highs = highspy.Highs()
    for key, value in options.items():
        highs.setOptionValue("output_flag", False)
        if highs.getOptionType(key)[0] != highspy.HighsStatus.kOk:
            known = (each for each in dir(highspy.HighsOptions) if not each.startswith("_"))
            raise InputError(f"highs has no option {key!r}. {hint(key, known)}")
        if not isinstance(value, str | int | float) or (
            key != "log_file" and highs.setOptionValue(key, value) == highspy.HighsStatus.kError
        ):
            raise InputError(f"the option {key} of highs cannot be {value!r}.")


def refusal(name: str, options: Mapping[str, Any], said: str, error: Exception | None = None) -> InputError | None:
    """The error for a solver's complaint, if that is about one of the user's options."""
    for line in said.splitlines():
        if named := [key for key in options if key.lower() in line.lower()]:
            return InputError(f"{name} does not take the option {named[0]!r} as given: {line.strip()[:300]}")
    if options and isinstance(error, AttributeError | KeyError | TypeError | ValueError):
        return InputError(f"{name} does not take the solver_options {dict(options)}: {said}")
    return None
