"""Whether a formula is optimal: tried on many models against a numerical solver."""

from __future__ import annotations

import logging
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from dcopt.analysis.draws import Ranges, models_around
from dcopt.common.display import Block, Result, Table, money, records, table_of
from dcopt.common.values import Array, count, number
from dcopt.errors import InfeasibleError, InputError, NotApplicableError, UnboundedError
from dcopt.model import profit
from dcopt.model.catalogue import labelled
from dcopt.model.model import Model, check_model
from dcopt.model.problem import Problem
from dcopt.plans.check import inspect
from dcopt.plans.levels import as_levels
from dcopt.plans.plan import Plan
from dcopt.solving.closed_form import Declined, closed_form
from dcopt.solving.options import Options
from dcopt.solving.route import optimise

Formula = Callable[[Model], Any]

log = logging.getLogger("dcopt")
OUTCOMES = ("agreed", "declined", "suboptimal", "infeasible", "invalid", "raised", "unsolvable")
_WRONG = OUTCOMES[2:6]
_FIGURE = re.compile(r"-?\b\d[\d,]*(\.\d+)?(e[-+]\d+)?")


@dataclass(frozen=True, eq=False)
class Trial:
    """The formula on one model. `regret` is the profit that its `levels` lose against `optimum`."""

    model: Model
    outcome: str
    reason: str = ""
    optimum: Plan | None = None
    levels: Array | None = None
    regret: float | None = None
    relative_regret: float | None = None


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Validation(Result):
    """A formula's record over all draws."""

    formula: str
    solver: str
    tolerance: float
    seed: int
    trials: Sequence[Trial]
    warnings: tuple[str, ...] = ()

    @property
    def counts(self) -> dict[str, int]:
        """How many draws had each outcome."""
        return {outcome: sum(trial.outcome == outcome for trial in self.trials) for outcome in OUTCOMES}

    @property
    def counterexample(self) -> Trial | None:
        """The draw on which the formula lost most; or, if it never just lost profit, the first that it failed."""
        wrong = [trial for trial in self.trials if trial.outcome in _WRONG]
        return max(wrong, key=lambda trial: trial.relative_regret or 0, default=None)

    @property
    def passed(self) -> bool:
        """Whether the formula was never wrong, and was right at least once."""
        return self.counterexample is None and self.counts["agreed"] > 0

    def _table(self) -> Table:
        rows = [
            {
                "draw": at,
                "outcome": trial.outcome,
                "reason": trial.reason or None,
                "capacity_binds": trial.optimum
                and bool(np.any(trial.model.present & (trial.optimum.levels >= trial.model.capacity))),
                "regret": trial.regret,
                "relative_regret": trial.relative_regret,
            }
            for at, trial in enumerate(self.trials, 1)
        ]
        return table_of(rows)

    def _reasons(self) -> Table:
        # Figures differ from draw to draw, and would split one reason into many. The first draw speaks for all.
        alike: dict[tuple[str, str], list[str]] = {}
        for trial in self.trials:
            alike.setdefault((trial.outcome, _FIGURE.sub("", trial.reason)), []).append(trial.reason)
        rows = [
            {"outcome": outcome, "draws": len(each), "reason": f"{'e.g. ' * (len(set(each)) > 1)}{each[0]}" or None}
            for (outcome, _), each in sorted(alike.items(), key=lambda it: (OUTCOMES.index(it[0][0]), -len(it[1])))
        ]
        return table_of(rows)

    def _levels(self, trial: Trial) -> Table:
        assert trial.optimum is not None
        levels = np.full(trial.model.shape, np.nan) if trial.levels is None else trial.levels
        return labelled(trial.model, level=levels, optimal_level=trial.optimum.levels, capacity=trial.model.capacity)

    def _summary(self) -> dict[str, Any]:
        worst = None
        if trial := self.counterexample:
            worst = self.rows[self.trials.index(trial)] | {"rows": records(self._levels(trial))}
        facts = {key: getattr(self, key) for key in ("passed", "formula", "solver", "tolerance", "seed", "counts")}
        return facts | {"draws": len(self.trials), "reasons": records(self._reasons()), "counterexample": worst}

    def _heading(self) -> str:
        verdict = (
            "passed" if self.passed else "is WRONG" if self.counterexample else "is UNTESTED, for it answered no draw"
        )
        return f"The formula {self.formula} {verdict} ({len(self.trials):,} draws, against {self.solver})"

    def _blocks(self) -> list[Block]:
        blocks: list[Block] = [self._reasons()]
        if trial := self.counterexample:
            fault = f"is {trial.outcome}: {trial.reason}" if trial.outcome != "raised" else f"raised {trial.reason}"
            if trial.regret is not None:
                fault = f"loses {money(trial.regret)} per period ({trial.relative_regret:.3%})."
            blocks += [
                f"Worst counterexample: on draw {self.trials.index(trial) + 1} the formula {fault}",
                self._levels(trial),
            ]
        return blocks


def validate(
    model: Model,
    formula: Formula | None = None,
    *,
    draws: int = 150,
    spread: float = 0.3,
    ranges: Ranges | None = None,
    tolerance: float = 1e-6,
    solver: str = "highs",
    seed: int = 0,
    add_capacities: bool = True,
) -> Validation:
    """Try `formula`, by default the built-in closed form, on models drawn around this one.

    The formula takes a model and returns its levels. To decline a model, it raises NotApplicableError
    or returns None. Every number varies by up to `spread`, unless `ranges` maps paths to (low, high).
    It is wrong where it loses more than `tolerance` of the optimal profit. Every third draw gets a capacity
    that binds; for a formula that assumes none, set `add_capacities` to false.
    """
    check_model(model)
    formula, ranges = formula or closed_form, ranges or {}
    draws, seed = count("draws", draws, 1, 1_000_000), count("seed", seed, 0)
    spread, tolerance = number("spread", spread, 0, 1), number("tolerance", tolerance, 0, 1)
    if not callable(formula):
        raise InputError(f"formula must be a function that takes a model, not {formula!r}.")
    if solver.lower() == "native":
        raise InputError(
            "the solver native uses the closed form's quantiles, so it is no independent check. Use highs."
        )
    for path, (low, high) in ranges.items():
        number(f"the upper end of {path}", high, number(f"the lower end of {path}", low))
    trials = []
    for at, drawn in enumerate(models_around(model, draws, spread, ranges, seed, add_capacities), 1):
        log.info("draw %d of %d", at, draws)
        trials.append(_try(formula, drawn, Options(solver=solver), tolerance))
    name = getattr(formula, "__name__", type(formula).__name__)
    return Validation(
        formula=name, solver=solver, tolerance=tolerance, seed=seed, trials=tuple(trials), warnings=model.warnings
    )


def _try(formula: Formula, model: Model, options: Options, tolerance: float) -> Trial:
    try:
        optimum = optimise(model, options)
    except (InfeasibleError, UnboundedError) as error:
        return Trial(
            model,
            "unsolvable",
            f"the model is {'infeasible' if isinstance(error, InfeasibleError) else 'unbounded'}",
        )
    try:
        answer = formula(model)
    except NotApplicableError as error:
        return Trial(model, "declined", error.reason if isinstance(error, Declined) else str(error), optimum)
    except (Exception, SystemExit) as error:
        return Trial(model, "raised", f"{type(error).__name__}: {error}", optimum)
    if answer is None:
        return Trial(model, "declined", "it returned None", optimum)
    try:
        levels = as_levels(model, answer)
    except InputError as error:
        return Trial(model, "invalid", str(error), optimum)
    problem = Problem.of(model)
    if faults := inspect(problem, levels)[1]:
        return Trial(model, "infeasible", faults[0], optimum, levels)
    earned = profit.profit(problem.model, levels, problem.demand)
    regret = max(optimum.objective - earned, 0.0)
    relative = regret / problem.yardstick(optimum.objective)
    return Trial(model, "agreed" if relative <= tolerance else "suboptimal", "", optimum, levels, regret, relative)
