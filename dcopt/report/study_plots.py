"""Plots of studies that solve many models."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, NullFormatter

from dcopt.analysis.comparison import Comparison
from dcopt.analysis.convergence import Convergence, convergence
from dcopt.analysis.paper.reproduction import Reproduction
from dcopt.analysis.sweeps import Sweep
from dcopt.analysis.validation import Validation
from dcopt.common.display import amount, heading_of

Rows = list[dict[str, Any]]

_FLOOR = 1e-12  # where zero is drawn on a logarithmic axis


def _plain_ticks(*axis: Any) -> None:
    """Logarithmic ticks as ordinary numbers, since formulas in text are switched off."""
    for each in axis:
        each.set_major_formatter(FuncFormatter(lambda value, _: amount(value)))
        each.set_minor_formatter(NullFormatter())


def _convergence(figure: Figure, result: Convergence) -> None:
    figure.set_figheight(4)
    labels = {"distance": "distance from the optimum (units)", "profit_lost": "true profit lost per period (money)"}
    for axes, (key, label) in zip(figure.subplots(1, 2), labels.items(), strict=True):
        for sampling in ("random", "stratified"):
            rows = [row for row in result.rows if row["sampling"] == sampling]
            axes.loglog([row["samples"] for row in rows], [max(row[key], _FLOOR) for row in rows], "o-", label=sampling)
        axes.set(xlabel="samples", ylabel=label)
        _plain_ticks(axes.xaxis, axes.yaxis)
        axes.grid(alpha=0.3)
    axes.legend(title="sampling")
    figure.suptitle(heading_of(result))


def _comparison(figure: Figure, result: Comparison) -> None:
    _convergence(figure, convergence(result.reference.model, seed=result.seed))


def _sweep(figure: Figure, result: Sweep) -> None:
    figure.set_figheight(4)
    rows, worded = result.rows, isinstance(result.values[0], str)
    levels, profits = figure.subplots(1, 2, sharey=worded)

    def column(key: str) -> list[float]:
        return [np.nan if row.get(key) is None else row[key] for row in rows]

    series = [
        (levels, column(f"level_{channel}"), channel, f"C{at}") for at, channel in enumerate(result.model.channels)
    ]
    for axes, values, label, colour in (*series, (profits, column("profit"), None, "black")):
        if worded:
            axes.plot(
                values,
                [str(value).replace(", ", ",\n") for value in result.values],
                "o",
                color=colour,
                label=label,
            )
        else:
            axes.plot(result.values, values, ".-", color=colour, label=label)
    for axes, label in ((levels, "optimal level (units)"), (profits, "expected profit per period (money)")):
        axes.set(**({"xlabel": label} if worded else {"xlabel": result.path, "ylabel": label}))
        axes.ticklabel_format(axis="x" if worded else "y", useOffset=False)
        axes.locator_params(axis="x", nbins=4)
        axes.grid(alpha=0.3)
        if not worded and (
            gaps := [value for value, plan in zip(result.values, result.plans, strict=True) if plan is None]
        ):
            axes.plot(
                gaps,
                [0.03] * len(gaps),
                "x",
                color="crimson",
                transform=axes.get_xaxis_transform(),
                label="no plan",
            )
    levels.legend()
    figure.suptitle(heading_of(result))


def _validation(figure: Figure, result: Validation) -> None:
    tally, regrets = figure.subplots(1, 2, width_ratios=[1, 2])
    counts = {outcome: draws for outcome, draws in result.counts.items() if draws}
    colours = [{"agreed": "C2", "declined": "0.6", "unsolvable": "0.8"}.get(outcome, "C3") for outcome in counts]
    tally.bar_label(tally.bar(list(counts), list(counts.values()), color=colours))
    tally.set(ylabel="draws")
    tally.tick_params(axis="x", rotation=30)
    for binds, marker, label in ((False, "o", "no capacity binds"), (True, "^", "a capacity binds")):
        rows = [row for row in result.rows if row["relative_regret"] is not None and row["capacity_binds"] == binds]
        regrets.plot(
            [r["draw"] for r in rows],
            [max(r["relative_regret"], r["relative_item_regret"], _FLOOR) for r in rows],
            marker,
            markersize=4,
            label=label,
        )
    regrets.axhline(max(result.tolerance, _FLOOR), color="C3", linestyle="--", label="tolerance")
    regrets.set(xlabel="draw", ylabel="share lost, of all profit or of one item's", yscale="log", ylim=(_FLOOR / 3, 3))
    _plain_ticks(regrets.yaxis)
    regrets.legend(loc="lower right", bbox_to_anchor=(1, 0.08))
    figure.suptitle(heading_of(result))


def _levels_by_b1(axes: Axes, rows: Rows) -> None:
    for at, (name, channel) in enumerate((("y1*", "store"), ("y2*", "online"))):
        own = [row for row in rows if name in row["quantity"]]
        b1 = [float(row["quantity"].split("=")[1]) for row in own]
        axes.plot(
            b1,
            [row["computed"] for row in own],
            "o-",
            color=f"C{at}",
            markersize=4,
            label=f"{channel}, computed",
        )
        if own[0]["printed"] is not None:
            axes.plot(b1, [row["printed"] for row in own], "x--", color=f"C{at}", label=f"{channel}, printed")
    axes.set(xlabel="b1 (store demand lost per unit online)", ylabel="optimal level (units)")
    axes.legend(fontsize=9, loc="center right", bbox_to_anchor=(1, 0.66 if own[0]["printed"] else 0.5))


def _against_print(axes: Axes, rows: Rows) -> None:
    shares = [row for row in rows if row["printed"] is not None and row["quantity"].endswith(("max", "min"))]
    for agrees, style in ((True, "C0o"), (False, "C3x")):
        if own := [row for row in shares if row["agrees"] == agrees]:
            axes.plot(
                [r["printed"] for r in own],
                [r["mean"] for r in own],
                style,
                markersize=5,
                label="agrees" if agrees else "differs",
            )
    axes.axline((0, 0), slope=1, color="0.6", linewidth=0.8)
    axes.set(xlabel="printed extremes (share)", ylabel="computed, mean of seeds (share)")
    axes.legend()


def _claims(axes: Axes, rows: Rows) -> None:
    checked, broken = rows[::2], rows[1::2]
    bars = axes.barh(
        [row["quantity"].removesuffix(" (checked)") for row in checked],
        [row["computed"] for row in checked],
        color="#cfe3f5",
    )
    axes.bar_label(bars, [f"broken on {row['computed']:,.0f}" for row in broken], label_type="center")
    axes.set(xlabel="draws that meet the conditions")
    axes.invert_yaxis()


def _reproduction(figure: Figure, result: Reproduction) -> None:
    painters = {"table1": _levels_by_b1, "figure1": _levels_by_b1, "table3": _against_print, "table4": _against_print}
    panels: list[Any] = [figure]
    if len(result.studies) > 1:
        figure.set_size_inches(9, 10.5)
        upper, lower = figure.subfigures(2, height_ratios=[7.5, 3], squeeze=False)[:, 0]
        panels = [*upper.subfigures(2, 2).flat, lower]
    for panel, study in zip(panels, result.studies, strict=True):
        axes = panel.subplots()
        painters.get(study, _claims)(axes, [row for row in result.rows if row["study"] == study])
        axes.set_title(study.capitalize().replace("e1", "e 1").replace("e3", "e 3").replace("e4", "e 4"))


PAINTERS: dict[type, Callable[[Figure, Any], None]] = {
    Convergence: _convergence,
    Comparison: _comparison,
    Sweep: _sweep,
    Validation: _validation,
    Reproduction: _reproduction,
}
