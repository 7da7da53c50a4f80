"""The flags that commands share. A flag means the same in every command that has it."""

from __future__ import annotations

from collections.abc import Callable
from pathlib import Path
from typing import Any

Flag = dict[str, Any]


def flag(metavar: str, help: str, type: Callable[[str], Any] = str, **more: Any) -> Flag:
    return {"metavar": metavar, "help": help, "type": type, **more}


SAMPLING = {
    "--formulation": flag("NAME", "cuts (default), or scenarios for one hinge per scenario"),
    "--samples": flag("N", "how many scenarios to draw (default 2000 when sampling)", int),
    "--sampling": flag("NAME", "stratified (default) or random"),
}
SEED = {"--seed": flag("N", "the seed of all random draws (default 0)", int)}
STOPPING = {
    "--time-limit": flag(
        "SECONDS", "the time for the whole command; without it, a plan does not depend on the clock", float
    ),
    "--mip-gap": flag("SHARE", "the relative gap at which an integer program stops (default 1e-6)", float),
}
SOLVING = {
    "--method": flag("NAME", "auto (default), closed-form, exact or saa"),
    "--solver": flag("NAME", "native, ecos, clarabel, highs, ipopt, or any other that cvxpy or Pyomo has"),
    "--backend": flag("NAME", "cvxpy or pyomo (default: follows from the solver)"),
    **SAMPLING,
    **SEED,
    **STOPPING,
}
READING = {
    "--columns": flag("NAME=HEADER,...", "other headers, as in sales=Units,item=Store+Product", action="append"),
    "--decimal": flag("MARK", "point or comma, for a table whose numbers leave it open"),
    "--encoding": flag("NAME", "for text that is not UTF, as in cp1250 (Western text needs none)"),
    "--sheet": flag("NAME", "the sheet of an xlsx file that has several such tables"),
    "--skip-bad-rows": {"action": "store_true", "help": "go on without the bad rows of a history or item table"},
}
DATES = {"--dates": flag("ORDER", "day-first, month-first or year-first, for dates that leave it open")}
OPEN_ORDERS = {"--open-orders": flag("FILE", "open purchase orders, with item, quantity and due", Path)}
MODEL = {
    "model": flag("MODEL", "a model file in TOML; `dcopt example` prints one", Path),
    "--set": flag("PATH=VALUE,...", "change the model first, as in channels.store.price=40", action="append"),
    "--stock": flag("FILE", "today's counts, with item, channel and on_hand", Path, dest="counts"),
    **OPEN_ORDERS,
    **DATES,
}
SHOWING = {
    "--format": flag(
        "NAME", "table (default), json or csv", str.lower, choices=("table", "json", "csv"), default="table"
    ),
    "--plot": flag("FILE", "draw the result as .png, .svg or .pdf", Path),
}
RESULT = SHOWING | {"--output": flag("FILE", "write the whole result as .csv, .xlsx or .json", Path)}
LEVELS = flag("LEVELS", "CHANNEL=LEVEL,... or a plan file or order list (.csv, .xlsx or .json)")
INTERVALS = {"--confidence": flag("SHARE", "the confidence of the intervals (default 0.95)", float, default=0.95)}
