"""Ipopt for Pyomo, through the copy of the Ipopt library that casadi's wheels carry.

Pyomo alone needs an `ipopt` program, which no wheel ships.
"""

from __future__ import annotations

import importlib.util
import os
import shutil
from collections.abc import Mapping
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.core.expr import numeric_expr
from pyomo.core.expr.symbol_map import SymbolMap
from pyomo.opt import SolutionStatus, SolverResults, SolverStatus, TerminationCondition
from pyomo.opt.results import Solution
from pyomo.repn import generate_standard_repn
from scipy import sparse

from dcopt.errors import InputError, SolverError
from dcopt.pyomo.surroundings import Surroundings

MISSING = "Ipopt is not installed. Run `pip install casadi`, which carries it, or put an `ipopt` program on PATH."
OPTIONS = {
    "bound_relax_factor": 0.0,  # by default Ipopt may pass a limit slightly
    "mu_strategy": "adaptive",
    "tol": 1e-10,
    "print_level": 0,
    "sb": "yes",
}
_ENDINGS = {
    "Solve_Succeeded": TerminationCondition.optimal,
    "Solved_To_Acceptable_Level": TerminationCondition.optimal,
    "Infeasible_Problem_Detected": TerminationCondition.infeasible,
    "Diverging_Iterates": TerminationCondition.unbounded,
    "Maximum_Iterations_Exceeded": TerminationCondition.maxIterations,
    "Maximum_CpuTime_Exceeded": TerminationCondition.maxTimeLimit,
    "Maximum_WallTime_Exceeded": TerminationCondition.maxTimeLimit,
}


def ipopt() -> Any:
    """A Pyomo solver that runs Ipopt: the program on PATH if there is one, and else casadi's library.

    >>> import dcopt, pyomo.environ as pyo
    >>> m = pyo.ConcreteModel()
    >>> m.price = pyo.Var(bounds=(1, 50), initialize=10)
    >>> m.goal = pyo.Objective(expr=(m.price - 6) * m.price**-2, sense=pyo.maximize)
    >>> _ = dcopt.pyomo.ipopt().solve(m)
    >>> round(m.price.value, 1)
    12.0
    """
    if shutil.which("ipopt"):
        return pyo.SolverFactory("ipopt", options=OPTIONS | {"option_file_name": os.devnull})
    if importlib.util.find_spec("casadi") is None:
        raise SolverError(MISSING)
    return CasadiIpopt()


class CasadiIpopt:
    """Solves any smooth, continuous Pyomo model, and fills its `dual` suffix if it has one."""

    name = "ipopt"

    def __init__(self) -> None:
        # An empty file name keeps a stray ipopt.opt in the working folder from changing the result.
        self.options: dict[str, Any] = OPTIONS | {"option_file_name": ""}

    def available(self, exception_flag: bool = False) -> bool:
        return True

    def solve(
        self,
        model: Any,
        *,
        tee: bool = False,
        load_solutions: bool = True,
        timelimit: float | None = None,
        options: Mapping[str, Any] | None = None,
    ) -> Any:
        import casadi

        objectives = list(model.component_data_objects(pyo.Objective, active=True))
        if len(objectives) != 1:
            raise InputError(f"Ipopt needs one active objective, and the model has {len(objectives)}.")
        surroundings = Surroundings(model)
        surroundings.refuse_untransformed()
        surroundings.refuse_sos("Ipopt")
        constraints = list(model.component_data_objects(pyo.Constraint, active=True))
        variables, x, values, linear = _translate([objectives[0].expr, *(each.body for each in constraints)])
        if whole := [each.name for each in variables if not each.is_continuous()]:
            raise InputError(f"Ipopt cannot solve for integer variables such as {whole[0]}. Use HiGHS.")

        settings = self.options | dict(options or {})
        settings |= {"print_level": 5} if tee else {}
        settings |= {"max_wall_time": timelimit} if timelimit else {}
        if linear:
            settings |= dict.fromkeys(("hessian_constant", "jac_c_constant", "jac_d_constant"), "yes")
        sense = int(objectives[0].sense)  # 1 to minimise, -1 to maximise
        program = {"x": x, "f": sense * values[0], "g": values[1:, 0]}
        quiet = {"print_time": False, "show_eval_warnings": False}
        solver = casadi.nlpsol("ipopt", "ipopt", program, {"ipopt": settings, **quiet})
        found = solver(
            x0=[1.0 if each.value is None else each.value for each in variables],
            **_bounds("x", variables),
            **_bounds("g", constraints),
        )

        results = SolverResults()
        results.solver.name, results.solver.message = "ipopt", solver.stats()["return_status"]
        if results.solver.message == "NonIpopt_Exception_Thrown":  # how casadi passes on Ctrl-C
            raise KeyboardInterrupt
        results.solver.termination_condition = _ENDINGS.get(results.solver.message, TerminationCondition.error)
        solved = results.solver.termination_condition == TerminationCondition.optimal
        results.solver.status = SolverStatus.ok if solved else SolverStatus.warning
        if solved:
            _attach(results, variables, found["x"].full().ravel(), constraints, -sense * found["lam_g"].full().ravel())
            if load_solutions:
                model.solutions.load_from(results)
        return results


def _bounds(suffix: str, components: list[Any]) -> dict[str, list[float]]:
    return {
        f"lb{suffix}": [-np.inf if each.lb is None else each.lb for each in components],
        f"ub{suffix}": [np.inf if each.ub is None else each.ub for each in components],
    }


def _attach(results: Any, variables: list[Any], values: Any, constraints: list[Any], duals: Any) -> None:
    solution, symbols = Solution(), SymbolMap()
    solution.status = SolutionStatus.optimal
    for at, (variable, value) in enumerate(zip(variables, values.tolist(), strict=True)):
        symbols.addSymbol(variable, f"x{at}")
        solution.variable[f"x{at}"] = {"Value": value}
    for at, (constraint, dual) in enumerate(zip(constraints, duals.tolist(), strict=True)):
        symbols.addSymbol(constraint, f"c{at}")
        solution.constraint[f"c{at}"] = {"Dual": dual}
    solution._cuid = False
    results.solution.insert(solution)
    results._smap = symbols


def _translate(expressions: list[Any]) -> tuple[list[Any], Any, Any, bool]:
    """The free variables, their casadi vector, the expressions in it, and whether all are linear."""
    import casadi

    parts = [generate_standard_repn(each, quadratic=False) for each in expressions]
    variables = list({id(v): v for part in parts for v in (*part.linear_vars, *part.nonlinear_vars)}.values())
    column = {id(variable): at for at, variable in enumerate(variables)}
    # All linear terms go over as one sparse matrix: walking them one by one is far slower.
    weights = [float(weight) for part in parts for weight in part.linear_coefs]
    columns = [column[id(variable)] for part in parts for variable in part.linear_vars]
    starts = np.cumsum([0] + [len(part.linear_vars) for part in parts])
    matrix = sparse.csr_array((weights, columns, starts), shape=(len(parts), len(variables))).tocsc()
    pattern = casadi.Sparsity(*matrix.shape, matrix.indptr.tolist(), matrix.indices.tolist())
    x = casadi.SX.sym("x", len(variables))
    values = casadi.mtimes(casadi.DM(pattern, matrix.data), x) + casadi.DM([float(part.constant) for part in parts])

    def walk(node: Any) -> Any:
        if id(node) in column:
            return x[column[id(node)]]
        if not (hasattr(node, "is_expression_type") and node.is_expression_type()):
            return float(pyo.value(node))
        arguments = [walk(each) for each in node.args]
        if isinstance(node, numeric_expr.UnaryFunctionExpression):
            return getattr(casadi, "fabs" if node.getname() == "abs" else node.getname())(*arguments)
        if isinstance(node, numeric_expr.Expr_ifExpression | numeric_expr.MaxExpression | numeric_expr.MinExpression):
            raise InputError(f"Ipopt needs smooth expressions, and {node} is not one.")
        return node._apply_operation(arguments)

    nonlinear = [(row, part.nonlinear_expr) for row, part in enumerate(parts) if part.nonlinear_expr is not None]
    for row, expression in nonlinear:
        values[row] += walk(expression)
    return variables, x, values, not nonlinear
