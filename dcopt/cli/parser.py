"""The parser of all commands."""

from __future__ import annotations

import argparse
import re
from collections.abc import Sequence
from typing import Any, NoReturn

from dcopt.cli import backtests, histories, periods, planning, studies
from dcopt.cli.flags import READING
from dcopt.errors import InputError, hint
from dcopt.version import __version__

COMMANDS = planning.COMMANDS | histories.COMMANDS | backtests.COMMANDS | periods.COMMANDS | studies.COMMANDS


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
    for name, (run, summary, own, result) in COMMANDS.items():
        command = choices.add_parser(
            name, help=summary, description=f"{summary[0].upper()}{summary[1:]}.", allow_abbrev=False
        )
        command.set_defaults(command=run)
        reading = READING if {"model", "history"} & set(own) else {}
        for title, flags in ((None, own), ("result", result), ("reading tables", reading)):
            group = command.add_argument_group(title) if title else command
            for flag, settings in flags.items():
                group.add_argument(flag, **settings)
    return parser
