"""The small languages of flags: NAME=VALUE lists, ranges, and FILE.py:FUNCTION."""

from __future__ import annotations

import importlib.util
import re
import sys
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import numpy as np

from dcopt.common.values import Array, count, number
from dcopt.errors import InputError, hint
from dcopt.reading.options import Reading

_MOST_STEPS = 10_000


def pairs(flag: str, texts: Iterable[str] | None) -> dict[str, str]:
    """From each `a=1,b=2`. A comma with no `=` after it belongs to the value."""
    found: dict[str, str] = {}
    for text in texts or ():
        for pair in re.split(r",(?=[^,=]*=)", text):
            name, equals, value = (part.strip() for part in pair.partition("="))
            if not (name and equals and value):
                raise InputError(f"{flag} expects NAME=VALUE, not {pair!r}.")
            if name in found:
                raise InputError(f"{flag} gives {name!r} twice. Keep one.")
            found[name] = value
    return found


def value(text: str) -> float | str:
    """A number if the text is one, and else the text."""
    try:
        return float(text)
    except ValueError:
        return text


def span(flag: str, text: str, form: str) -> list[float]:
    """The numbers of `1:2` or `1:2:5`, as many as `form` shows."""
    parts = text.split(":")
    if len(parts) != len(form.split(":")):
        raise InputError(f"{flag} expects PATH={form}, not {text!r} after the equals sign.")
    return [number(f"{name} in {flag}", value(part)) for name, part in zip(form.split(":"), parts, strict=True)]


def steps(text: str) -> tuple[str, Array]:
    """The path and the values of `--vary PATH=FROM:TO:STEPS`."""
    path, _, rest = text.rpartition("=")
    if not path:
        raise InputError(f"--vary expects PATH=FROM:TO:STEPS, as in channels.store.price=30:40:11, not {text!r}.")
    start, stop, many = span("--vary", rest, "FROM:TO:STEPS")
    values = np.linspace(start, stop, count("STEPS in --vary", many, 2, _MOST_STEPS))
    return path.strip(), np.array([float(f"{each:.12g}") for each in values])  # 0.03, not 0.030000000000000002


def function(text: str, reading: Reading) -> Callable[..., Any]:
    """The function that `file.py:name` points at. Loading it runs the file."""
    file, _, name = text.rpartition(":")
    spec = importlib.util.spec_from_file_location(f"dcopt_user_{Path(file).stem}", file) if file else None
    if spec is None or spec.loader is None:
        raise InputError(f"expected FILE.py:FUNCTION, not {text!r}.")
    reading.content(Path(file))
    module = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
    sys.path.insert(0, str(Path(file).resolve().parent))  # so that it can import its neighbours, as a script can
    try:
        spec.loader.exec_module(module)
    except (Exception, SystemExit) as error:
        raise InputError(f"{file} failed to load: {type(error).__name__}: {error}") from error
    found: Callable[..., Any] | None = getattr(module, name, None)
    if not callable(found):
        raise InputError(
            f"{file} has no function {name!r}. {hint(name, (n for n, v in vars(module).items() if callable(v)))}"
        )
    return found
