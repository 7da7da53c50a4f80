"""The plot of a backtest."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.figure import Figure

from dcopt.backtesting.result import Backtest
from dcopt.common.display import amount, heading_of, table_of


def _backtest(figure: Figure, result: Backtest) -> None:
    figure.set_size_inches(9, 6.4)
    panels, dates = figure.subplots(2, 2, sharex=True).ravel(), np.array(result.dates, "datetime64[D]")
    rows = result.by_period
    books = {name: table_of([row for row in rows if row["policy"] == name]) for name in result.orders}
    for name, own in books.items():
        demand = np.cumsum(own["demand"])
        curves = {
            "profit less dcopt's, so far (money)": np.cumsum(np.subtract(own["profit"], books["dcopt"]["profit"])),
            "lost so far (units)": np.cumsum(own["units_lost"]),
            "stock at the period's end (units)": own["stock"],
            "fill rate so far (%)": 100 - 100 * np.cumsum(own["short"]) / np.where(demand > 0, demand, 1),
        }
        style = {"linewidth": 2.5, "zorder": 3} if name == "dcopt" else {"linestyle": "--" if name == "actual" else "-"}
        for axes, (label, values) in zip(panels, curves.items(), strict=True):
            axes.plot(dates, values, marker="." if dates.size < 15 else None, label=name, **style)
            axes.set_title(label, loc="left")
    for axes in panels:
        axes.yaxis.set_major_formatter(lambda value, _: amount(round(value, 6)))
        axes.grid(alpha=0.3)
    panels[2].set_ylim(bottom=0)
    locator = AutoDateLocator(minticks=3, maxticks=7)  # type: ignore[no-untyped-call]
    panels[-1].xaxis.set(major_locator=locator, major_formatter=ConciseDateFormatter(locator))  # type: ignore[no-untyped-call]
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside lower center", ncols=4, frameon=False)
    figure.suptitle(heading_of(result))


PAINTERS: dict[type, Callable[[Figure, Any], None]] = {Backtest: _backtest}
