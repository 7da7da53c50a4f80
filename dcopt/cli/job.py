"""What a command is, and what it works on."""

from __future__ import annotations

import logging
import sys
from argparse import Namespace
from collections.abc import Callable, Iterable
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

from dcopt.cli import arguments
from dcopt.cli.flags import Flag
from dcopt.common.clock import Deadline
from dcopt.common.display import Result, counted, printable
from dcopt.errors import InputError, located
from dcopt.files import models, orders, output, results, saving
from dcopt.files.plans import read_plan
from dcopt.files.stock import with_stock_counts
from dcopt.model.model import Model
from dcopt.model.supply.open_orders import with_open_orders
from dcopt.reading.options import Reading
from dcopt.report import plots

log = logging.getLogger("dcopt")
_TARGETS = ("output", "orders", "plot", "report", "program", "model_output")  # the flags that name a file to write
_SECONDS_A_ROW = 4e-5  # to write a workbook or a report, which a time limit keeps back for each file
_OLD_ORDERS = (
    "The stock is newly counted, but what is on order is still the model's own. Whatever has come since is counted "
    "twice. Give --open-orders too."
)
SAMPLING_OPTIONS = ("formulation", "samples", "seed", "sampling")
SOLVING_OPTIONS = ("method", "solver", "backend", *SAMPLING_OPTIONS, "mip_gap")


def _suffixes(flag: str) -> tuple[str, ...]:
    if flag == "report":
        from dcopt.report import page

        return page.SUFFIXES
    if flag == "program":
        from dcopt.files import programs

        return programs.SUFFIXES
    if flag == "model_output":
        return (".toml",)
    return {"output": results.SUFFIXES, "orders": orders.SUFFIXES, "plot": plots.SUFFIXES}[flag]


class Job:
    """One run's flags, and the files that it has read."""

    def __init__(self, flags: Namespace) -> None:
        self.flags = flags
        self.deadline = Deadline.after(getattr(flags, "time_limit", None))  # of the whole command
        columns = arguments.pairs("--columns", getattr(flags, "columns", None))
        self.reading = Reading(columns, **self.given("decimal", "dates", "encoding", "sheet", "skip_bad_rows"))

    def given(self, *names: str) -> dict[str, Any]:
        """Those of these flags that were given, so that defaults live in the library alone."""
        return {name: value for name in names if (value := getattr(self.flags, name, None)) is not None}

    def model(self) -> Model:
        """The model with any `--set` applied. Call it after reading the other inputs: it checks the outputs."""
        log.info("reading %s", self.flags.model)
        model = models.read_model(self.flags.model, self.reading)
        if changes := arguments.pairs("--set", self.flags.set):
            with located("--set"):
                model = model.with_values({path: arguments.value(text) for path, text in changes.items()})
        if self.flags.counts:
            model = with_stock_counts(model, self.flags.counts, self.reading)
            on_its_way = model.on_order.any() or model.on_order_total.any() or model.open_orders
            if on_its_way and not self.flags.open_orders:
                model = replace(model, warnings=(*model.warnings, _OLD_ORDERS))
        if self.flags.open_orders:
            model = with_open_orders(model, models.read_open_orders(self.flags.open_orders, self.reading))
        model = models.with_columns_checked(model, self.reading)
        self.check_targets(model)
        log.info("working on %s", counted(len(model.items), "item"))
        if left := self.deadline.time_limit:
            writing = _SECONDS_A_ROW * model.present.size * len(self.given(*_TARGETS))
            self.deadline = self.deadline.extended(-min(writing, left / 2))
        return model

    def levels(self, text: str) -> Any:
        """From `store=500,online=300`, or from a plan file."""
        if "=" in text and not self.reading.exists(Path(text)):
            return {name: arguments.value(each) for name, each in arguments.pairs("--levels", [text]).items()}
        return read_plan(Path(text), self.reading)

    def check_targets(self, model: Model | None = None) -> None:
        """Refuse any output that cannot be written or would replace an input, before the work starts."""
        targets = self.given(*_TARGETS)
        for flag, path in targets.items():
            output.check_target(path, _suffixes(flag), self.reading.paths)
            if flag == "model_output" and model is not None:
                tables = {
                    "items": True,
                    "scenarios": model.base_demand.joint,
                    "open_orders": model.open_orders or self.given("open_orders"),
                }
                for key in filter(tables.get, tables):
                    output.check_target(saving.table_path(path, key), (".csv",), self.reading.paths)
        if len({path.resolve() for path in targets.values()}) < len(targets):
            raise InputError("two outputs have the same name, so one would replace the other. Choose another name.")

    def warn(self, warnings: Iterable[str]) -> None:
        """For output that has no place for them."""
        for warning in warnings:
            print(f"Warning: {printable(warning)}", file=sys.stderr)

    def save(self, model: Model, path: Path) -> None:
        """Write a model, and name the tables beside it too, since the user has not."""
        files = saving.model_files(model, path)
        replaced = [each for each in files if each != path and self.reading.exists(each)]
        output.write_files(files)
        for each in files:
            self.wrote(each, "it replaces an earlier file" if each in replaced else "")

    def wrote(self, path: Path, content: str = "") -> None:
        log.warning("Wrote %s%s", path, content and f": {content}")


class Command(NamedTuple):
    """From flags to one call of the library."""

    run: Callable[[Job], Result | str]
    summary: str
    flags: dict[str, Flag]
    result_flags: dict[str, Flag]
