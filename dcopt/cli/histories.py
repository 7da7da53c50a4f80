"""Commands that read a sales history."""

from __future__ import annotations

import logging
from pathlib import Path
from typing import TYPE_CHECKING

from dcopt.cli import arguments
from dcopt.cli.flags import DATES, INTERVALS, OPEN_ORDERS, SHOWING, flag
from dcopt.cli.job import Command, Job
from dcopt.common.display import Result
from dcopt.files.models import read_open_orders

if TYPE_CHECKING:
    from dcopt.histories.history import History

log = logging.getLogger("dcopt")

HISTORY = {
    "history": flag(
        "HISTORY",
        "sales as .csv, .xlsx or .parquet, in one file, several or a folder: order lines, a row per period, or wide",
        Path,
        nargs="+",
    ),
    "--model": flag("FILE", "the price list, as from `dcopt example prices`", Path, required=True),
    "--every": flag("PERIOD", 'sum rows, such as order lines, by day, week, month or "N days"'),
    "--missing": flag("MEANING", "zero or unknown, for a period with no row (default: as the history shows)"),
    "--channels": flag("VALUE=CHANNEL,...", "the model's channel for each value, as in pos=store", action="append"),
    "--stock": flag("FILE", "stock by date, or stock now, if the history does not hold it", Path),
    "--in-stock": flag("FILE", "true or false by date, if the history does not hold it", Path),
    "--stock-at": flag("TIME", "start or end: when in the period stock was counted (default: as the history shows)"),
    **DATES,
}
CONTROLS = {
    "--controls": flag("NAME,...", "weekday, month, quarter, trend, columns, or none (default weekday on daily data)")
}


def history_of(job: Job) -> History:
    """The history that the flags of HISTORY name. It checks the outputs too."""
    from dcopt.histories import read
    from dcopt.histories.form import Form

    log.info("reading %s", ", ".join(map(str, job.flags.history)))
    channels = arguments.pairs("--channels", job.flags.channels)
    form = Form(
        channels=channels, controls=controls_of(job), **job.given("every", "missing", "stock_at", "stock", "in_stock")
    )
    history = read.read_history(job.flags.history, job.flags.model, job.reading, form)
    job.check_targets(history.prices)
    return history


def controls_of(job: Job) -> list[str] | None:
    given = job.flags.controls
    return None if given is None else [name for name in given.split(",") if name.strip().lower() not in ("", "none")]


def fit(job: Job) -> Result:
    from dcopt.fitting.fit import fit_read

    flags, at = job.flags, arguments.pairs("--at", job.flags.at)
    orders = flags.open_orders and read_open_orders(flags.open_orders, job.reading)
    result = fit_read(history_of(job), job.reading, controls_of(job), flags.period, at, flags.confidence, orders)
    if flags.model_output:
        job.save(result.model, flags.model_output)
    return result


COMMANDS = {
    "fit": Command(
        fit,
        "estimate demand and stock effects from a sales history",
        HISTORY
        | CONTROLS
        | {
            "--period": flag("DATE", "the period to plan for (default: the one after the history)"),
            "--at": flag("NAME=VALUE,...", "the values of control columns in that period", action="append"),
        }
        | OPEN_ORDERS
        | INTERVALS,
        SHOWING | {"--output": flag("FILE", "write the fitted model as .toml", Path, dest="model_output")},
    ),
}
