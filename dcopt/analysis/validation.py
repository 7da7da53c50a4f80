"""Whether a formula is optimal: tried on many models against a numerical solver."""

from __future__ import annotations

import logging
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from dcopt.analysis.draws import Ranges, models_around
from dcopt.analysis.referee.account import input_blocks, never_binding, never_varied, stated_inputs
from dcopt.analysis.referee.shrinking import shrunk
from dcopt.analysis.referee.trial import OUTCOMES, Formula, Trial, judged
from dcopt.common.display import Block, Result, Table, counted, money, records, table_of
from dcopt.common.values import count, number
from dcopt.errors import InputError
from dcopt.model.arrival.equivalent import at_arrival
from dcopt.model.catalogue import labelled
from dcopt.model.model import Model, check_model
from dcopt.solving.closed_form import closed_form, obstacle
from dcopt.solving.general.solvers import find
from dcopt.solving.options import Options

log = logging.getLogger("dcopt")
_NO_CLOSED_FORM = (
    "The built-in closed form covers no model of this kind, so no more were drawn. "
    "Give a formula of your own, or check the plan of `solve` with `compare`."
)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Validation(Result):
    """A formula's record over all draws, from `validate`.

    formula, solver, tolerance, seed: what was tried, and how.
    trials: for each draw, its `model`, `outcome` and `reason`, the formula's `levels`, the `optimum` and the `regret`.
    never_varied: the keys that were the same in every draw that the formula answered.
    never_binding: the constraints that were slack in all of those. The verdict says nothing of these, or of those keys.

    >>> import dcopt
    >>> dcopt.validate(dcopt.paper_model(), draws=2, add_capacities=False).counterexample is None
    True
    """

    formula: str
    solver: str
    tolerance: float
    seed: int
    trials: Sequence[Trial]
    warnings: tuple[str, ...] = ()
    never_varied: tuple[str, ...] = ()
    never_binding: tuple[str, ...] = ()
    _shrunk: Trial | None = None

    @property
    def counts(self) -> dict[str, int]:
        """How many draws had each outcome."""
        return {outcome: sum(trial.outcome == outcome for trial in self.trials) for outcome in OUTCOMES}

    @property
    def counterexample(self) -> Trial | None:
        """The worst draw, shrunk to few items and round numbers for as long as the formula fails in the same way."""
        return self._shrunk or _worst(self.trials)

    @property
    def passed(self) -> bool:
        """Whether the formula was never wrong, and was right at least once."""
        return self.counterexample is None and self.counts["agreed"] > 0

    def _table(self) -> Table:
        return table_of([_row(at, trial) for at, trial in enumerate(self.trials, 1)])

    def _reasons(self) -> Table:
        alike: dict[tuple[str, str], list[str]] = {}
        for trial in self.trials:
            alike.setdefault(trial.cause, []).append(trial.reason)
        rows = [
            {"outcome": outcome, "draws": len(each), "reason": f"{'e.g. ' * (len(set(each)) > 1)}{each[0]}" or None}
            for (outcome, _), each in sorted(alike.items(), key=lambda it: (OUTCOMES.index(it[0][0]), -len(it[1])))
        ]
        return table_of(rows)

    def _worst_draw(self) -> int:
        return self.trials.index(_worst(self.trials)) + 1

    def _summary(self) -> dict[str, Any]:
        worst = None
        if trial := self.counterexample:
            worst = _row(self._worst_draw(), trial)
            worst |= {"rows": records(_levels(trial)), "inputs": stated_inputs(trial.model)}
        facts = {key: getattr(self, key) for key in ("passed", "formula", "solver", "tolerance", "seed", "counts")}
        facts |= {"draws": len(self.trials), "reasons": records(self._reasons()), "counterexample": worst}
        return facts | {"never_varied": self.never_varied, "never_binding": self.never_binding}

    def _heading(self) -> str:
        verdict = (
            "passed" if self.passed else "is WRONG" if self.counterexample else "is UNTESTED, for it answered no draw"
        )
        return f"The formula {self.formula} {verdict} ({counted(len(self.trials), 'draw')}, against {self.solver})"

    def _blocks(self) -> list[Block]:
        blocks: list[Block] = [self._reasons()]
        if trial := self.counterexample:
            source = f"draw {self._worst_draw()}{', simplified,' * (trial not in self.trials)}"
            blocks += [f"Worst counterexample: on {source} the formula {_fault(trial)}", _levels(trial)]
            blocks += input_blocks(trial)
        if self.never_varied:
            blocks.append(f"These never varied: {', '.join(self.never_varied)}.")
        if self.never_binding:
            blocks.append(f"These limits never bound: {', '.join(self.never_binding)}.")
        return blocks


def _worst(trials: Sequence[Trial]) -> Trial | None:
    """The draw on which the formula lost most; or, if it never just lost profit, the first that it failed."""
    return max((trial for trial in trials if trial.wrong), key=lambda trial: trial.loss, default=None)


def _row(draw: int, trial: Trial) -> dict[str, Any]:
    full = trial.optimum and bool(np.any(trial.model.present & (trial.optimum.levels >= trial.model.capacity)))
    return {
        "draw": draw,
        "outcome": trial.outcome,
        "reason": trial.reason or None,
        "capacity_binds": full,
        "regret": trial.regret,
        "relative_regret": trial.relative_regret,
        "worst_item": trial.item if trial.item_regret else None,
        "relative_item_regret": trial.relative_item_regret,
    }


def _levels(trial: Trial) -> Table:
    assert trial.optimum is not None
    levels = np.full(trial.model.shape, np.nan) if trial.levels is None else trial.levels
    return labelled(trial.model, level=levels, optimal_level=trial.optimum.levels, capacity=trial.model.capacity)


def _fault(trial: Trial) -> str:
    if trial.regret is None:
        return f"raised {trial.reason}" if trial.outcome == "raised" else f"is {trial.outcome}: {trial.reason}"
    if trial.item_regret and trial.loss > (trial.relative_regret or 0):
        return f"loses {money(trial.item_regret)} per period on item {trial.item!r} ({trial.loss:.3%} of its own)."
    return f"loses {money(trial.regret)} per period ({trial.loss:.3%})."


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
    """Try a formula on models drawn around this one.

    model: the centre of the draws.
    formula: takes a model and returns its levels, shaped (items, channels); by default the built-in closed form. To
        decline a model, it raises NotApplicableError or returns None.
    draws, seed: how many models, and their seed.
    spread: the share by which every number that the model uses may vary. Orderings such as price above cost stay.
    ranges: maps paths to (low, high). Then only those vary, in any order.
    tolerance: the formula is wrong where it loses more than this share of the optimal profit, or of any one item's.
    solver: finds each optimum.
    add_capacities: give some draws a capacity or a total that binds. Set it to false for a formula that assumes none.

    >>> import dcopt
    >>> shop = dcopt.Channel(price=10, cost=6, unmet="lost", base_demand=dcopt.Normal(100, 20))
    >>> model = dcopt.build(discount=0, channels={"shop": shop})
    >>> dcopt.validate(model, lambda m: m.demand.quantile(1 - m.cost / m.price), draws=5, add_capacities=False).passed
    True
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
    find(solver, None)
    hopeless = obstacle(at_arrival(model)) is not None and formula is closed_form and not ranges
    judge = partial(judged, formula=formula, options=Options(solver=solver, explain=False), tolerance=tolerance)
    trials = []
    for at, drawn in enumerate(models_around(model, 1 if hopeless else draws, spread, ranges, seed, add_capacities), 1):
        log.info("draw %d of %d", at, draws)
        trials.append(judge(drawn))
    answered = [trial for trial in trials if trial.optimum]
    worst = _worst(trials)
    return Validation(
        formula=getattr(formula, "__name__", type(formula).__name__),
        solver=solver,
        tolerance=tolerance,
        seed=seed,
        trials=tuple(trials),
        warnings=(*model.warnings, *[_NO_CLOSED_FORM] * hopeless),
        never_varied=never_varied(answered) if answered else (),
        never_binding=never_binding(answered) if answered else (),
        _shrunk=worst and shrunk(worst, judge, model, [trial.model for trial in trials]),
    )
