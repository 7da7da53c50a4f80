"""The closed form beside every installed solver, with sampling error kept apart from solver error."""

from __future__ import annotations

import logging
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dcopt.building.paper import paper_model
from dcopt.common.display import Block, Result, Table, amount, table_of
from dcopt.common.values import Frozen
from dcopt.errors import InputError, SolverError, choose
from dcopt.model import profit
from dcopt.model.arrival.equivalent import at_arrival
from dcopt.model.model import Model, check_model
from dcopt.model.problem import Problem
from dcopt.model.sampling import DEFAULT_SAMPLES
from dcopt.plans.levels import channel_totals
from dcopt.plans.plan import Plan
from dcopt.solving.general.solvers import SOLVERS
from dcopt.solving.options import Options
from dcopt.solving.route import optimise

log = logging.getLogger("dcopt")
_AGREE = 1e-6  # relative to the objective


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Comparison(Result):
    """Every solver on one and the same problem, from `compare`.

    reference: the plan of the closed form, or else the exact optimum.
    plans: one for each solver and back end.
    skipped, failed: by name, why a solver is missing or does not apply, and how one failed.
    seed: of the scenarios.

    >>> import dcopt
    >>> dcopt.compare(dcopt.paper_model(), samples=5).reference.method
    'closed-form'
    """

    reference: Plan
    plans: Sequence[Plan]
    skipped: Mapping[str, str]  # solvers that are missing or do not apply, and why
    failed: Mapping[str, str]
    seed: int
    warnings: tuple[str, ...] = ()

    @property
    def _best(self) -> Plan:
        return max(self.plans, key=lambda plan: plan.objective)

    def _solver_error(self, plan: Plan) -> float:
        return (self._best.objective - plan.objective) / max(abs(self._best.objective), 1e-9)

    @property
    def passed(self) -> bool:
        """Whether no solver failed, and all agree on the objective to 1e-6 beyond their stated gaps."""
        return not self.failed and all(self._solver_error(plan) <= _AGREE + (plan.gap or 0) for plan in self.plans)

    @property
    def sampling_error(self) -> dict[str, float] | None:
        """The `distance` and `profit_lost` of the sample's own optimum, which no solver can avoid."""
        return self._against_reference(self._best) if self._best.samples else None

    def _against_reference(self, plan: Plan) -> dict[str, float]:
        distance = float(np.abs(plan.levels - self.reference.levels).max())
        model = at_arrival(plan.model)  # with the weight on leftovers that both plans were made under
        lost = profit.profit(model, self.reference.levels) - profit.profit(model, plan.levels)
        return {"distance": distance, "profit_lost": lost}

    def _table(self) -> Table:
        rows = [
            {"method": plan.method, "solver": plan.solver, "backend": plan.backend}
            | channel_totals(plan.model, level=plan.levels)
            | {"profit": plan.profit, "objective": plan.objective}
            | self._against_reference(plan)
            | {"solver_error": None if plan is self.reference else self._solver_error(plan)}
            | {"build_seconds": plan.build_seconds, "solve_seconds": plan.solve_seconds}
            for plan in (self.reference, *self.plans)
        ]
        return table_of(rows)

    def _summary(self) -> dict[str, Any]:
        facts = {"passed": self.passed, "samples": self._best.samples, "seed": self.seed}
        return facts | {
            "sampling_error": self.sampling_error,
            "skipped": self.skipped,
            "failed": self.failed,
            "notes": self.reference.notes,
        }

    def _heading(self) -> str:
        first = "The closed form" if self.reference.method == "closed-form" else "The reference optimum"
        samples = self._best.samples
        return f"{first}, and each solver on the {f'same {samples:,} scenarios' if samples else 'true distributions'}"

    def _blocks(self) -> list[Block]:
        full = self._table()
        table = {
            name.removeprefix("level_") if name.removeprefix("level_") not in full else name: values
            for name, values in full.items()
        }
        for name in ("build", "solve"):
            table[f"{name}_ms"] = [round(1000 * seconds) for seconds in table.pop(f"{name}_seconds")]
        del table["profit"], table["objective"]
        blocks: list[Block] = [table]
        if error := self.sampling_error:
            blocks.append(
                f"Sampling error: the sample's optimum is {amount(error['distance'], 2)} units from the first row, and "
                f"loses {amount(error['profit_lost'], 2)} of {amount(self.reference.profit)} in true profit."
            )
        worst = max(map(self._solver_error, self.plans))
        blocks.append(
            f"Solver error: the objectives {'agree to' if worst <= _AGREE else 'DIFFER by'} {worst:.0e}, relative."
        )
        blocks += [f"Note: {note}" for note in self.reference.notes]
        blocks += [f"Skipped {name}: {why}" for name, why in self.skipped.items()]
        return [*blocks, *(f"FAILED {name}: {why}" for name, why in self.failed.items())]


def compare(
    model: Model,
    *,
    method: str = "saa",
    formulation: str = "cuts",
    samples: int | None = None,
    seed: int = 0,
    sampling: str = "stratified",
) -> Comparison:
    """Solve by the closed form, and by each installed solver and back end on the same scenarios.

    model: the problem that all solve.
    method: "saa", or "exact" for the true distributions instead of scenarios.
    formulation, samples, seed, sampling: as in `solve`.

    >>> import dcopt
    >>> dcopt.compare(dcopt.paper_model(), samples=5).passed
    True
    """
    check_model(model)
    common = Options(
        method=choose("method", method, ("saa", "exact")),
        formulation=formulation,
        samples=samples,
        seed=seed,
        sampling=sampling,
    )
    common.problem(model)  # refuses bad options before any solver runs
    only_sampled = any(each.needs_scenarios for each in model.constraints.values()) and not Problem.of(model).exhaustive
    reference = optimise(model, Options(samples=5 * DEFAULT_SAMPLES if only_sampled else None, seed=seed))
    warnings = reference.warnings
    if only_sampled:
        warnings += ("A cvar constraint has no exact optimum, so the reference is a plan from a larger sample.",)

    plans, skipped, failed = _by_every_route(model, common)
    return Comparison(
        reference=reference,
        plans=tuple(plans),
        skipped=Frozen(skipped),
        failed=Frozen(failed),
        seed=seed,
        warnings=warnings,
    )


def _by_every_route(model: Model, common: Options) -> tuple[list[Plan], dict[str, str], dict[str, str]]:
    """The plans, and why each other route was skipped or failed."""
    routes = [("native", None), *((name, backend) for name, solver in SOLVERS.items() for backend in solver.backends)]
    plans, skipped, failed = [], {}, {}
    for name, backend in routes:
        if name in SOLVERS and not SOLVERS[name].installed:
            skipped[name] = f"it is not installed. {SOLVERS[name].remedy}"
            continue
        log.info("solving with %s", name)
        try:
            options = replace(common, solver=name, backend=backend)
            optimise(paper_model(), Options(solver=name, backend=backend, samples=2))  # keeps imports out of the times
            plans.append(optimise(model, options))
        except InputError as error:
            skipped[name] = str(error)
        except SolverError as error:
            failed[f"{name} ({backend})" if backend else name] = str(error)
    if not plans:
        raise (SolverError if failed else InputError)(
            f"no solver gave a plan: {next(iter((failed or skipped).values()))}"
        )
    return plans, skipped, failed
