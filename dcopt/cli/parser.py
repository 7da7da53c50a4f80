"""The commands and their flags. A flag means the same in every command that has it."""

from __future__ import annotations

import argparse
import re
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NoReturn

from dcopt.analysis.paper.reproduction import STUDIES
from dcopt.cli import commands
from dcopt.errors import InputError, hint
from dcopt.files.models import EXAMPLES
from dcopt.version import __version__

Flag = dict[str, Any]


def _flag(metavar: str, help: str, type: Callable[[str], Any] = str, **more: Any) -> Flag:
    return {"metavar": metavar, "help": help, "type": type, **more}


_SAMPLING = {
    "--formulation": _flag("NAME", "cuts (default), or scenarios for one hinge per scenario"),
    "--samples": _flag("N", "how many scenarios to draw (default 2000 when sampling)", int),
    "--sampling": _flag("NAME", "stratified (default) or random"),
}
_SEED = {"--seed": _flag("N", "the seed of all random draws (default 0)", int)}
_SOLVING = {
    "--method": _flag("NAME", "auto (default), closed-form, exact or saa"),
    "--solver": _flag("NAME", "native, ecos, clarabel, highs, ipopt, or any other that cvxpy or Pyomo has"),
    "--backend": _flag("NAME", "cvxpy or pyomo (default: follows from the solver)"),
    **_SAMPLING,
    **_SEED,
    "--time-limit": _flag("SECONDS", "when a general solver stops (default 60 for integer programs)", float),
    "--mip-gap": _flag("SHARE", "the relative gap at which an integer program stops (default 1e-6)", float),
}
_READING = {
    "--columns": _flag("NAME=HEADER,...", "other header names, as in sales=Units,date=Day", action="append"),
    "--decimal": _flag("MARK", "point or comma, for a table whose numbers leave it open"),
    "--encoding": _flag("NAME", "the encoding of text that is not UTF (default Windows-1252)"),
    "--sheet": _flag("NAME", "the sheet of an xlsx file that has several such tables"),
}
_MODEL = {
    "model": _flag("MODEL", "a model file in TOML; `dcopt example` prints one", Path),
    "--set": _flag("PATH=VALUE,...", "change the model first, as in channels.store.price=40", action="append"),
}
_SHOWING = {
    "--format": _flag(
        "NAME", "table (default), json or csv", str.lower, choices=("table", "json", "csv"), default="table"
    ),
    "--plot": _flag("FILE", "draw the result as .png, .svg or .pdf", Path),
}
_RESULT = _SHOWING | {"--output": _flag("FILE", "write the whole result as .csv, .xlsx or .json", Path)}
_LEVELS = _flag("LEVELS", "CHANNEL=LEVEL,... or a plan file (.csv, .xlsx or .json)")
_INTERVALS = {"--confidence": _flag("SHARE", "the confidence of the intervals (default 0.95)", float, default=0.95)}

# For each command: what it does, its own flags, and the flags for its result.
_COMMANDS: dict[str, tuple[str, dict[str, Flag], dict[str, Flag]]] = {
    "solve": (
        "find the levels and orders that maximise expected profit",
        _MODEL
        | _SOLVING
        | {
            "--confidence": _flag("SHARE", "bound what a sampled plan loses, with this confidence", float),
            "--replications": _flag("N", "the samples behind that bound (default 30)", int),
            "--horizon": _flag("T", "plan over T periods, or inf, for one item", float),
            "--grid": _flag("N", "grid points per channel for a horizon (default 129)", int),
        },
        _RESULT | {"--report": _flag("FILE", "write a page for a manager as .html", Path)},
    ),
    "compare": (
        "set the closed form beside each installed solver; --plot draws error against sample size",
        _MODEL | {"--method": _flag("NAME", "saa (default) or exact")} | _SAMPLING | _SEED,
        _RESULT,
    ),
    "example": (
        "print a commented starter model",
        {"name": _flag("NAME", f"one of {', '.join(EXAMPLES)} (default paper)", nargs="?")},
        {},
    ),
    "export": (
        "write the linear program for another solver",
        _MODEL | _SAMPLING | _SEED,
        {"--output": _flag("FILE", "the program, as .lp or .mps", Path, dest="program", required=True)},
    ),
    "evaluate": (
        "show what given levels earn, break, and lose against the optimum",
        _MODEL | {"--levels": _LEVELS | {"required": True}} | _SEED,
        _RESULT,
    ),
    "heuristic": ("evaluate the plan that ignores stock effects", _MODEL | _SEED, _RESULT),
    "variants": ("solve under each mix of lost sales and backorders", _MODEL | _SOLVING, _RESULT),
    "sweep": (
        "solve for a range of values of one number",
        _MODEL
        | {
            "--vary": _flag(
                "PATH=FROM:TO:STEPS", "STEPS values, as in constraints.cash.max=9000:20000:12", required=True
            )
        }
        | _SOLVING,
        _RESULT,
    ),
    "validate": (
        "check a formula against a solver on many models; exit with 1 unless it passes",
        _MODEL
        | {
            "--formula": _flag("FILE.py:FUNCTION", "from a model to its levels (default: the built-in closed form)"),
            "--draws": _flag("N", "how many models to try (default 150)", int),
            "--spread": _flag("SHARE", "how far each number varies (default 0.3)", float),
            "--range": _flag("PATH=LOW:HIGH,...", "vary only these numbers, within these ranges", action="append"),
            "--tolerance": _flag("SHARE", "the share of profit that the formula may lose (default 1e-6)", float),
            "--solver": _flag("NAME", "the solver to check against (default highs)"),
        }
        | _SEED,
        _RESULT
        | {"--counterexample": _flag("FILE", "save the worst failure as a .toml model", Path, dest="model_output")},
    ),
    "reproduce": (
        "compute the paper's studies, beside its printed figures",
        {
            "study": _flag("STUDY", f"one of {', '.join(STUDIES)} (default: all)", nargs="?"),
            "--seeds": _flag("N", "how many seeds give the spread (default 20)", int),
        }
        | _SEED,
        _RESULT,
    ),
    "policy": ("show the myopic policy from any stock on hand, with its regions", _MODEL, _RESULT),
    "simulate": (
        "play policies over several periods on common random demand",
        _MODEL
        | {
            "--periods": _flag("T", "the length of each path (default 52)", int),
            "--paths": _flag("N", "how many paths (default 1000)", int),
            "--policy": _flag(
                "NAME",
                "optimal (default), myopic, heuristic or FILE.py:FUNCTION; repeat to compare",
                action="append",
            ),
            "--levels": _LEVELS | {"action": "append"},
        }
        | _INTERVALS
        | _SEED,
        _RESULT,
    ),
    "fit": (
        "estimate demand and stock effects from a sales history",
        {
            "history": _flag("HISTORY", "a .csv or .xlsx file with date, channel, sales, and stock if known", Path),
            "--model": _flag(
                "FILE", "a model that lacks demand; `dcopt example prices` prints one", Path, required=True
            ),
            "--controls": _flag(
                "NAME,...", "weekday, month, quarter, trend, columns, or none (default weekday on daily data)"
            ),
            "--period": _flag("DATE", "the period to plan for (default: the one after the history)"),
            "--at": _flag("NAME=VALUE,...", "the values of control columns in that period", action="append"),
            "--dates": _flag("ORDER", "day-first, month-first or year-first, for dates that leave it open"),
        }
        | _INTERVALS,
        _SHOWING | {"--output": _flag("FILE", "write the fitted model as .toml", Path, dest="model_output")},
    ),
}


class _Parser(argparse.ArgumentParser):
    """Reports a bad flag as any other bad input: in one line, with the remedy."""

    def error(self, message: str) -> NoReturn:
        if wrong := re.match(r"argument COMMAND: invalid choice: '(.*?)'", message):
            raise InputError(f"there is no command {wrong[1]!r}. {hint(wrong[1], _COMMANDS)}")
        raise InputError(f"{message}. See `{self.prog} --help`.")

    def parse_known_args(self, args: Sequence[str] | None = None, namespace: Any = None) -> Any:  # type: ignore[override]
        known, unknown = super().parse_known_args(args, namespace)
        if flags := [word.split("=")[0] for word in unknown if word.startswith("--")]:
            raise InputError(f"`{self.prog}` has no flag {flags[0]}. {hint(flags[0], self._option_string_actions)}")
        return known, unknown


def make_parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="dcopt",
        description="Plan stock for a store and an online channel, when stock on show moves demand between them.",
        epilog="Start with `dcopt example > model.toml` and `dcopt solve model.toml`. Exit codes: 0 done, "
        "1 solver failure or a failed check, 2 bad input, 3 infeasible, 4 unbounded.",
        allow_abbrev=False,  # or a later flag could break a script that shortened an earlier one
    )
    parser.add_argument("--version", action="version", version=f"dcopt {__version__}")
    choices = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    for name, (summary, own, result) in _COMMANDS.items():
        command = choices.add_parser(
            name, help=summary, description=f"{summary[0].upper()}{summary[1:]}.", allow_abbrev=False
        )
        command.set_defaults(command=getattr(commands, name))
        reading = _READING if {"model", "history"} & set(own) else {}
        for title, flags in ((None, own), ("result", result), ("reading tables", reading)):
            group = command.add_argument_group(title) if title else command
            for flag, settings in flags.items():
                group.add_argument(flag, **settings)
    return parser
