"""Running one command: results to standard output, all else to standard error, and an exit code."""

from __future__ import annotations

import contextlib
import io
import logging
import sys
from argparse import Namespace
from collections.abc import Sequence
from pathlib import Path

from dcopt.cli.job import Job
from dcopt.cli.parser import make_parser
from dcopt.cli.terminal import INTERRUPTED, prepare_streams, prompt_interrupts, show, show_progress
from dcopt.common.display import Result, main_table, printable
from dcopt.errors import DcoptError
from dcopt.files.delimited import csv_text
from dcopt.files.results import json_text, write
from dcopt.report.plots import plot

log = logging.getLogger("dcopt")


def main(argv: Sequence[str] | None = None) -> int:
    """Run `dcopt` with these arguments, and return its exit code."""
    prepare_streams()
    try:
        with contextlib.redirect_stdout(io.StringIO()) as shown:
            try:
                arguments = make_parser().parse_args(argv)
            except SystemExit:  # after --help or --version; argparse would hide a failure to print them
                arguments = None
        if arguments is None:
            show(shown.getvalue())
            raise SystemExit(0)
        # A user's formula may print, which must not end up inside the JSON.
        with prompt_interrupts(), show_progress(), contextlib.redirect_stdout(sys.stderr):
            text, code = _run(arguments)
        show(text)
    except DcoptError as error:
        print("dcopt: error:", "\n  ".join(map(printable, str(error).split("\n  "))), file=sys.stderr)
        return error.exit_code
    except MemoryError:
        print("dcopt: error: out of memory. Use fewer samples or paths, or split the catalogue.", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        print("dcopt: interrupted", file=sys.stderr)
        return INTERRUPTED
    return code


def _run(arguments: Namespace) -> tuple[str, int]:
    job = Job(arguments)
    result: Result | str = arguments.command(job)
    if isinstance(result, str):
        return result, 0
    for flag, writer in (("output", write), ("plot", plot)):
        if isinstance(path := getattr(arguments, flag, None), Path):
            writer(result, path)
            job.wrote(path)
    log.info("laying out the result")
    if arguments.format == "csv":
        job.warn(result.warnings)
        text = csv_text(main_table(result))
    else:
        text = json_text(result) if arguments.format == "json" else f"{result}\n"
    return text, 0 if getattr(result, "passed", True) else 1
