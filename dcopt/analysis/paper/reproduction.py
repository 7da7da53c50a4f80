"""The paper's studies beside its printed figures."""

from __future__ import annotations

import logging
import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from dcopt.analysis.paper import printed
from dcopt.analysis.paper.printed import STUDIES
from dcopt.analysis.paper.studies import Figures, Instances
from dcopt.building.paper import paper_model
from dcopt.common.display import Block, Result, Table, table_of
from dcopt.common.values import count
from dcopt.errors import choose
from dcopt.solving.route import optimise

log = logging.getLogger("dcopt")
_SIGMAS = 4  # some hundred figures are compared, so a narrower band would often cry wolf
_TITLES = {
    "table1": "Table 1: the optimal levels as b1 rises. The printed levels do not follow from (18) and (19) with the "
    "stated parameters; both fall as b1 rises.",
    "figure1": "Figure 1: mean optimal levels over random instances. The paper prints no values for the curves.",
    "table3": "Table 3: the optimum against the heuristic. Draws that the paper sets aside are solved too.",
    "table4": "Table 4: the optimum against those of the other variants. As defined, phi3 and phi4 are not positive, "
    "so their negatives stand beside the print.",
    "propositions": "Propositions 1 to 3, checked on the draws of all four settings.",
}


@dataclass(frozen=True, repr=False, kw_only=True)
class Reproduction(Result):
    """The paper's figures beside dcopt's, from `reproduce`.

    rows: one per figure: as `printed`, as `computed` from the first seed, and its `mean` and `sd` over all seeds.
        `agrees` says whether the print lies within four standard deviations of that mean.
    studies, seed, seeds: those that were run.

    >>> import dcopt
    >>> dcopt.reproduce("table1", seeds=5).studies
    ('table1',)
    """

    studies: tuple[str, ...]
    seed: int
    seeds: int
    _rows: Sequence[dict[str, Any]]
    warnings: tuple[str, ...] = ()

    def _heading(self) -> str:
        return f"Li, Zhao and Xie (2015), computed again ({printed.DRAWS:,} draws per setting, {self.seeds} seeds)"

    def _table(self) -> Table:
        return table_of(self._rows)

    def _summary(self) -> dict[str, Any]:
        return {"studies": self.studies, "draws": printed.DRAWS, "seed": self.seed, "seeds": self.seeds}

    def _blocks(self) -> list[Block]:
        blocks: list[Block] = []
        for study in self.studies:
            blocks.append(_TITLES[study])
            rows = [row for row in self._rows if row["study"] == study]
            for setting in dict.fromkeys(row["setting"] for row in rows):
                table = table_of([_readable(row) for row in rows if row["setting"] == setting])
                blocks.append({name: cells for name, cells in table.items() if any(cell is not None for cell in cells)})
        return blocks


def _readable(row: dict[str, Any]) -> dict[str, Any]:
    def figure(value: float | None) -> str | None:
        decimals = 0 if float(row["computed"]).is_integer() else 2 if abs(row["computed"]) > 10 else 4
        return None if value is None else f"{value:9,.{decimals}f}".replace(" ", "\xa0")

    verdict = {True: "agrees", False: "DIFFERS", None: None}[row["agrees"]]
    figures = {key: figure(row[key]) for key in ("printed", "computed", "mean", "sd")}
    return {"setting": row["setting"], "quantity": row["quantity"], **figures, "print": verdict}


def reproduce(study: str | None = None, *, seed: int = 0, seeds: int = 20) -> Reproduction:
    """Compute the paper's studies at their full size.

    study: "table1", "figure1", "table3", "table4" or "propositions"; by default all.
    seed, seeds: the first seed of the sampled figures, and how many to run, from 5.

    >>> import dcopt
    >>> {"printed", "computed"} <= set(dcopt.reproduce("table1", seeds=5).rows[0])
    True
    """
    studies = STUDIES if study is None else (choose("study", study, STUDIES),)
    seed, seeds = count("seed", seed, 0), count("seeds", seeds, 5, 10_000)
    runs: dict[tuple[str, int], list[Figures]] = defaultdict(list)
    drawn = [name for name in studies if name != "table1"]
    for setting in range(len(printed.SETTINGS)):
        if wanted := [name for name in drawn if name != "figure1" or setting == 0]:
            for at in range(seeds):
                log.info("setting %d, seed %d of %d", setting + 1, at + 1, seeds)
                instances = Instances(setting, printed.DRAWS, seed + at)
                for name in wanted:
                    if name != "propositions" or at == 0:
                        runs[name, setting].append(getattr(instances, name)())
                if wanted == ["propositions"]:
                    break
    rows = []
    for name in studies:
        if name == "table1":
            rows += _table1()
        elif name == "propositions":
            rows += _propositions([figures[0] for (each, _), figures in runs.items() if each == name])
        else:
            rows += [
                row
                for (each, setting), figures in runs.items()
                if each == name
                for row in _spread(name, setting, figures)
            ]
    return Reproduction(studies=studies, seed=seed, seeds=seeds, _rows=rows)


def _row(
    study: str, setting: int | None, quantity: str, print_: float | None, computed: float, **more: Any
) -> dict[str, Any]:
    row = {"study": study, "setting": setting, "quantity": quantity, "printed": print_, "computed": computed}
    return row | {"mean": None, "sd": None, "agrees": None} | more


def _table1() -> list[dict[str, Any]]:
    levels = [optimise(paper_model(b1=at / 100)).levels[0].tolist() for at in range(1, 11)]
    return [
        _row(
            "table1",
            None,
            f"{name} at b1={at / 100:g}",
            value,
            pair[channel],
            agrees=abs(value - pair[channel]) <= 0.005,
        )
        for channel, (name, values) in enumerate(printed.TABLE1.items())
        for at, (value, pair) in enumerate(zip(values, levels, strict=True), 1)
    ]


def _propositions(settings: list[Figures]) -> list[dict[str, Any]]:
    totals = {claim: sum(figures[claim] for figures in settings) for claim in settings[0]}
    return [
        _row("propositions", None, claim, 0.0, total, agrees=total == 0)
        if claim.endswith("(broken)")
        else _row("propositions", None, claim, None, total)
        for claim, total in totals.items()
    ]


def _spread(study: str, setting: int, runs: list[Figures]) -> list[dict[str, Any]]:
    table = {"figure1": {"kept": (printed.FIGURE1_KEPT,)}, "table3": printed.TABLE3, "table4": printed.TABLE4}[study]
    rows = []
    for quantity, computed in runs[0].items():
        values = [figures[quantity] for figures in runs]
        mean, sd = float(np.mean(values)), float(np.std(values, ddof=1))
        value = table[quantity][setting] if quantity in table else None  # type: ignore[index, operator]
        agrees = None
        if value is not None:
            # A count is binomial, so its spread is known. Other figures are printed to four decimals.
            noise = math.sqrt(max(mean, 1) * (1 - mean / printed.DRAWS)) if isinstance(value, int) else sd
            agrees = abs(value - mean) <= _SIGMAS * noise * math.sqrt(1 + 1 / len(runs)) + 5e-5
        rows.append(
            _row(
                study,
                setting + 1,
                quantity,
                None if value is None else float(value),
                computed,
                mean=mean,
                sd=sd,
                agrees=agrees,
            )
        )
    return rows
