"""The parser of all commands."""

from __future__ import annotations

import argparse
import re
import textwrap
from collections.abc import Sequence
from typing import Any, NoReturn

from dcopt.cli import backtests, histories, periods, planning, studies
from dcopt.cli.flags import READING
from dcopt.errors import InputError, hint
from dcopt.version import __version__

COMMANDS = planning.COMMANDS | histories.COMMANDS | backtests.COMMANDS | periods.COMMANDS | studies.COMMANDS
USES = {
    "planning": ("example", "fit", "solve", "explain", "backtest", "evaluate", "simulate", "policy"),
    "adding constraints (in the model file, or with dcopt.cvxpy and dcopt.pyomo)": ("sweep", "variants", "export"),
    "validating a formula": ("validate", "compare", "heuristic", "reproduce"),
}
_HELP_WIDTH = 79


class _Parser(argparse.ArgumentParser):
    """Reports a bad flag as any other bad input: in one line, with the remedy."""

    def error(self, message: str) -> NoReturn:
        if wrong := re.match(r"argument COMMAND: invalid choice: '(.*?)'", message):
            raise InputError(f"there is no command {wrong[1]!r}. {hint(wrong[1], COMMANDS)}")
        raise InputError(f"{message}. See `{self.prog} --help`.")

    def parse_known_args(self, args: Sequence[str] | None = None, namespace: Any = None) -> Any:  # type: ignore[override]
        known, unknown = super().parse_known_args(args, namespace)
        if flags := [word.split("=")[0] for word in unknown if word.startswith("--")]:
            raise InputError(f"`{self.prog}` has no flag {flags[0]}. {hint(flags[0], self._option_string_actions)}")
        return known, unknown


def _overview() -> str:
    """The commands by use, since argparse can list them under one title only."""
    summary = "Plan stock for a store and an online channel, when stock on show moves demand between them."
    lines = textwrap.wrap(summary, _HELP_WIDTH)
    for use, names in USES.items():
        lines += ["", f"{use}:"]
        for name in names:
            start = f"  {name:<11}"
            lines += textwrap.wrap(
                COMMANDS[name].summary, _HELP_WIDTH, initial_indent=start, subsequent_indent=" " * len(start)
            )
    return "\n".join(lines)


def make_parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="dcopt",
        usage="%(prog)s [-h] [--version] COMMAND ...",
        description=_overview(),
        epilog=textwrap.fill(
            "Start with `dcopt example shop`, or with `dcopt example > model.toml` and `dcopt solve model.toml`. "
            "`dcopt COMMAND --help` lists a command's flags. Exit codes: 0 done, 1 solver failure or a failed check, "
            "2 bad input, 3 infeasible, 4 unbounded.",
            _HELP_WIDTH,
        ),
        formatter_class=argparse.RawDescriptionHelpFormatter,
        allow_abbrev=False,  # or a later flag could break a script that shortened an earlier one
    )
    parser.add_argument("--version", action="version", version=f"dcopt {__version__}")
    choices = parser.add_subparsers(prog="dcopt", metavar="COMMAND", required=True, help="one of the above")
    for name, (run, summary, own, result) in COMMANDS.items():
        command = choices.add_parser(name, description=f"{summary[0].upper()}{summary[1:]}.", allow_abbrev=False)
        command.set_defaults(command=run)
        reading = READING if {"model", "history"} & set(own) else {}
        for title, flags in ((None, own), ("result", result), ("reading tables", reading)):
            group = command.add_argument_group(title) if title else command
            for flag, settings in flags.items():
                group.add_argument(flag, **settings)
    return parser
