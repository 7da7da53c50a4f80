"""Commands that read a sales history."""

from __future__ import annotations

import logging
from pathlib import Path

from dcopt.cli import arguments
from dcopt.cli.flags import INTERVALS, SHOWING, flag
from dcopt.cli.job import Command, Job
from dcopt.common.display import Result
from dcopt.files import models
from dcopt.fitting.fit import fit_read, read_history

log = logging.getLogger("dcopt")


def fit(job: Job) -> Result:
    flags = job.flags
    log.info("reading %s", flags.history)
    history = read_history(flags.history, flags.model, job.reading)
    job.check_targets(history.model)
    controls = (
        None
        if flags.controls is None
        else [name for name in flags.controls.split(",") if name.strip().lower() not in ("", "none")]
    )
    result = fit_read(history, job.reading, controls, flags.period, arguments.pairs("--at", flags.at), flags.confidence)
    if flags.model_output:
        models.save(result.model, flags.model_output)
        job.wrote(flags.model_output)
    return result


COMMANDS = {
    "fit": Command(
        fit,
        "estimate demand and stock effects from a sales history",
        {
            "history": flag("HISTORY", "a .csv or .xlsx file with date, channel, sales, and stock if known", Path),
            "--model": flag(
                "FILE", "a model that lacks demand; `dcopt example prices` prints one", Path, required=True
            ),
            "--controls": flag(
                "NAME,...", "weekday, month, quarter, trend, columns, or none (default weekday on daily data)"
            ),
            "--period": flag("DATE", "the period to plan for (default: the one after the history)"),
            "--at": flag("NAME=VALUE,...", "the values of control columns in that period", action="append"),
            "--dates": flag("ORDER", "day-first, month-first or year-first, for dates that leave it open"),
        }
        | INTERVALS,
        SHOWING | {"--output": flag("FILE", "write the fitted model as .toml", Path, dest="model_output")},
    ),
}
