"""Commands that plan, and that write a model or its program."""

from __future__ import annotations

import shlex
from pathlib import Path
from typing import TYPE_CHECKING

from dcopt.cli import arguments
from dcopt.cli.flags import LEVELS, MODEL, RESULT, SAMPLING, SEED, SOLVING, flag
from dcopt.cli.histories import HISTORY
from dcopt.cli.job import SAMPLING_OPTIONS, Command, Job
from dcopt.cli.solver import SOLVER, solver_settings
from dcopt.common.display import Result, counted
from dcopt.errors import InputError, hint
from dcopt.files import models, orders, output
from dcopt.files.models import EXAMPLES
from dcopt.files.plans import read_plan
from dcopt.plans.plan import Plan
from dcopt.solving.solve import solve as solve_model
from dcopt.solving.what_if import explanation

if TYPE_CHECKING:
    from dcopt.histories.history import History

_EXAMPLES = (*EXAMPLES, "shop")
_OVERRIDES = {"--overrides": flag("FILE", "an order list; the orders in its column override are held", Path)}


def _plan(job: Job) -> Plan:
    overrides = read_plan(job.flags.overrides, job.reading) if job.flags.overrides else None
    model = job.model()
    with solver_settings(job) as settings:
        further = job.given("confidence", "replications", "horizon", "grid")
        plan: Plan = solve_model(model, **settings, **further, overrides=overrides)
    return plan


def explain(job: Job) -> Result:
    return explanation.explain(_plan(job), job.flags.item)


def _write_purchase_orders(job: Job, plan: Plan, folder: Path) -> None:
    for path in orders.purchase_orders(plan, folder) if job.reading.exists(folder) else ():
        output.check_target(path, (".csv",), job.reading.paths)
    written = orders.write_purchase_orders(plan, folder)
    job.wrote(folder, counted(len(written), "file") if written else "there is nothing to order")
    if others := sorted(set(folder.glob("*.csv")) - set(written)):
        more = f" and {counted(len(others) - 1, 'other file')}" if len(others) > 1 else ""
        job.warn([f"{folder} also holds {others[0].name}{more}, which this plan did not write. Do not send it again."])


def _past_sales(job: Job) -> History | None:
    if not job.flags.history:
        if job.given("channels"):
            raise InputError("--channels says how to read --history. Give that too, or leave it out.")
        return None
    if not job.flags.report:
        raise InputError("--history is for the pictures of --report. To plan from a history, run `dcopt fit` first.")
    from dcopt.histories.form import Form
    from dcopt.histories.read import read_history

    form = Form(channels=arguments.pairs("--channels", job.flags.channels))
    return read_history(job.flags.history, job.flags.model, job.reading, form)


def solve(job: Job) -> Result:
    history = _past_sales(job)
    plan = _plan(job)
    if job.flags.purchase_orders:
        _write_purchase_orders(job, plan, job.flags.purchase_orders)
    if job.flags.orders:
        orders.write_orders(plan, job.flags.orders)
        lines = int((plan.orders > 0).sum())
        job.wrote(job.flags.orders, counted(lines, "line") if lines else "there is nothing to order")
    if job.flags.report:
        from dcopt.report import page

        page.write_page(plan, job.flags.report, history, job.deadline)
        job.wrote(job.flags.report)
    return plan


def example(job: Job) -> str:
    from dcopt.files import shop

    name, folder = job.flags.name, job.flags.folder
    if name not in (None, *_EXAMPLES):
        raise InputError(f"there is no example {name!r}. {hint(name, _EXAMPLES)}")
    if name != "shop":
        if folder:
            raise InputError("--output is the folder of `dcopt example shop`. To keep a starter model, use > FILE.")
        return models.example(**job.given("name"))
    folder = folder or Path("shop")
    for path in shop.write_shop(folder):
        job.wrote(path)
    return "".join(f"{line}\n" for line in ["Next:", *(f"  {shlex.join(words)}" for words in shop.commands(folder))])


def export(job: Job) -> str:
    from dcopt.files import programs

    programs.export(model := job.model(), job.flags.program, **job.given(*SAMPLING_OPTIONS))
    job.warn(model.warnings)
    job.wrote(job.flags.program)
    return ""


def evaluate(job: Job) -> Result:
    from dcopt.analysis import evaluation

    levels = job.levels(job.flags.levels)
    return evaluation.evaluate(job.model(), levels, **job.given("seed"))


COMMANDS = {
    "solve": Command(
        solve,
        "find the levels and orders that maximise expected profit",
        MODEL
        | SOLVING
        | SOLVER
        | _OVERRIDES
        | {
            "--confidence": flag("SHARE", "bound what a sampled plan loses, with this confidence", float),
            "--replications": flag("N", "the samples behind that bound (default 30)", int),
            "--horizon": flag("T", "plan over T periods, or inf, for one item", float),
            "--grid": flag("N", "grid points per channel for a horizon (default 129)", int),
        },
        RESULT
        | {
            "--orders": flag("FILE", "write the order list as .csv or .xlsx", Path),
            "--purchase-orders": flag("FOLDER", "write a file for each supplier who gets an order", Path),
            "--report": flag("FILE", "write a page for a manager as .html", Path),
            "--history": flag(
                "FILE", "past sales for the report's pictures, as `fit` reads them", Path, action="append"
            ),
            "--channels": HISTORY["--channels"],
        },
    ),
    "explain": Command(
        explain,
        "show why an item gets its orders",
        MODEL
        | {"item": flag("ITEM", "as the item table names it, or words of its title")}
        | SOLVING
        | SOLVER
        | _OVERRIDES,
        {name: each for name, each in RESULT.items() if name != "--plot"},
    ),
    "example": Command(
        example,
        "print a commented starter model, or write a whole made-up shop with `dcopt example shop`",
        {"name": flag("NAME", f"one of {', '.join(_EXAMPLES)} (default paper)", nargs="?")},
        {"--output": flag("FOLDER", "where the shop goes (default shop)", Path, dest="folder")},
    ),
    "export": Command(
        export,
        "write the linear program for another solver",
        MODEL | SAMPLING | SEED,
        {"--output": flag("FILE", "the program, as .lp or .mps", Path, dest="program", required=True)},
    ),
    "evaluate": Command(
        evaluate,
        "show what given levels earn, break, and lose against the optimum",
        MODEL | {"--levels": LEVELS | {"required": True}} | SEED,
        RESULT,
    ),
}
