"""The options that say what form a history has."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from dcopt.errors import InputError, choose, keyword
from dcopt.model.timing import as_period

KEYS = ("date", "item", "channel", "sales", "stock", "in_stock")


@dataclass
class Form:
    """None leaves it to the history to show."""

    every: str | None = None
    missing: str | None = None
    channels: Mapping[str, str] | None = None  # from a value in the file to the model's channel
    stock_at: str | None = None
    stock: Any = None  # a file or table beside the history
    in_stock: Any = None
    controls: Sequence[str] | None = None  # columns that will serve as controls, and so are nothing else

    def __post_init__(self) -> None:
        self.every = None if self.every is None else as_period(self.every, "--every")
        for name, options in (("missing", ("zero", "unknown")), ("stock_at", ("start", "end"))):
            if getattr(self, name) is not None:
                setattr(self, name, choose(f"--{name.replace('_', '-')}", getattr(self, name), options))
        names = self.controls.split(",") if isinstance(self.controls, str) else self.controls or ()
        self.spoken_for = {*KEYS, *map(keyword, names)}
        if not isinstance(self.channels, Mapping | None):
            raise InputError(f'channels must be a mapping such as {{"pos": "store"}}, not {self.channels!r}.')
