"""The flags that reach a solver itself."""

from __future__ import annotations

import ctypes
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext, suppress
from typing import Any

from dcopt.cli import arguments
from dcopt.cli.flags import Flag, flag
from dcopt.cli.job import SOLVING_OPTIONS, Job

SOLVER: dict[str, Flag] = {
    "--solver-options": flag("NAME=VALUE,...", "a general solver's own options, as in max_iter=500", action="append"),
    "--verbose": {"help": "print each step, the choice of route and the solver's own log", "action": "store_true"},
}


@contextmanager
def solver_settings(job: Job) -> Iterator[dict[str, Any]]:
    """The arguments for `solve`, with the time that is left. Meanwhile, a solver's log stays out of the result."""
    texts = arguments.pairs("--solver-options", job.flags.solver_options)
    options = {name: _typed(text) for name, text in texts.items()}
    with _output_to_errors() if job.flags.verbose or options else nullcontext():
        yield job.given(*SOLVING_OPTIONS, "verbose") | {
            "solver_options": options,
            "time_limit": job.deadline.time_limit,
        }


def _typed(text: str) -> bool | float | str:
    """Solvers refuse 500.0 for a count."""
    if text.lower() in ("true", "false"):
        return text.lower() == "true"
    with suppress(ValueError):
        return int(text)
    return arguments.value(text)


@contextmanager
def _output_to_errors() -> Iterator[None]:
    """A compiled solver writes past `sys.stdout`."""
    kept = os.dup(1)
    os.dup2(2, 1)
    try:
        yield
    finally:
        ctypes.CDLL("ucrtbase" if sys.platform == "win32" else None).fflush(None)  # C keeps a buffer of its own
        os.dup2(kept, 1)
        os.close(kept)
