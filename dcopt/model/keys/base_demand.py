"""From `base_demand` entries and the demand columns of an item table to the model's demand."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping
from dataclasses import fields
from typing import Any

import numpy as np

from dcopt.common.cells import is_empty
from dcopt.common.values import LARGEST, Array, keyed, number, refuse_symbol
from dcopt.demand.demand import Demand, Group
from dcopt.demand.distribution import Family
from dcopt.demand.families import FAMILIES, Constant
from dcopt.demand.from_scipy import Continuous, from_scipy, is_scipy
from dcopt.demand.quantiles import Quantiles
from dcopt.demand.samples import Empirical, Samples
from dcopt.errors import InputError, RowError, choose, keyword, located
from dcopt.model.keys.forecasts import listed, quantile_groups, spent_columns
from dcopt.model.keys.layout import Layout
from dcopt.model.keys.quantile_columns import quantile_columns

ReadSamples = Callable[[str, str], Array]  # from a file's name and a column's name to its numbers

PARAMETERS = {name: [each.name for each in fields(family)] for name, family in FAMILIES.items()}
PARAMETERS["samples"] = ["values", "weights", "file", "column"]
DEMAND_COLUMNS = ("distribution", *dict.fromkeys(key for keys in PARAMETERS.values() for key in keys))
PARAMETERS["quantiles"] = ["chances", "values"]  # `chances` is an ordinary column, except for such rows


def assemble_demand(
    layout: Layout, read_samples: ReadSamples | None, *, needed: Array, joint: bool
) -> tuple[Demand, list[str]]:
    """The demand of every item and channel, zero where there is none, and the further columns that it has used up.

    `needed` marks the rows that must have some.
    """
    entries = [
        _entry(f"channels.{name}.base_demand", keys.get("base_demand")) for name, keys in layout.defaults.items()
    ]
    kinds = layout.words("distribution", [entry.get("distribution", "") for entry in entries], PARAMETERS)
    if not joint and (kinds == "").any():
        for name in quantile_columns(layout.table):
            kinds[(kinds == "") & layout.own(name)] = "quantiles"
    if not joint:
        example = ', such as base_demand = { distribution = "normal", mean = 100, sd = 20 }, or use `dcopt fit`'
        layout.refuse_missing((kinds == "") & needed, "distribution" if layout.from_table else "base_demand", example)

    groups: list[Group] = []
    for kind in dict.fromkeys(kinds.tolist()):
        rows = np.flatnonzero(kinds == kind)
        # A channel's parameters mean something only to rows of the channel's own distribution.
        defaults = [entry if entry.get("distribution", kind) == kind else {} for entry in entries]
        if kind in FAMILIES:
            groups += _parametric(layout, FAMILIES[kind], rows, defaults)
        elif kind == "samples":
            groups += _sampled(layout, rows, defaults, read_samples)
        elif kind == "quantiles":
            groups += quantile_groups(layout, rows, defaults)
        elif kind == "scipy":
            for channel in np.unique(layout.channel_of[rows]):
                groups.append((layout.positions[rows[layout.channel_of[rows] == channel]], entries[channel]["source"]))
    idle = np.flatnonzero(~layout.spread(kinds != ""))
    demand = Demand.of_groups(layout.shape, [*groups, (idle, Constant(np.zeros(idle.size)))])
    return demand, spent_columns(layout, kinds == "quantiles")


def states_demand(layout: Layout) -> bool:
    """Whether any channel or row names a distribution."""
    return any("base_demand" in keys for keys in layout.defaults.values()) or bool(layout.own("distribution").any())


def rows_with_demand(layout: Layout) -> Array:
    """The rows that name a distribution or quantiles, or whose channel has a `base_demand`."""
    of_channel = np.array(["base_demand" in keys for keys in layout.defaults.values()])[layout.channel_of]
    return np.asarray(np.any([of_channel, *map(layout.own, ("distribution", *quantile_columns(layout.table)))], axis=0))


def _entry(place: str, given: object) -> dict[str, Any]:
    """A channel's `base_demand` as a table with a `distribution`, whichever way it was given."""
    refuse_symbol(place, given)
    if is_scipy(given):
        with located(place):
            given = from_scipy(given)
    if isinstance(given, Family):
        given = {"distribution": given.name, **vars(given)}
    if isinstance(given, Continuous):
        return {"distribution": "scipy", "source": given}
    if isinstance(given, Samples | Quantiles):
        given = {"distribution": "samples" if isinstance(given, Samples) else "quantiles", **vars(given)}
    if given is None:
        return {}
    if not isinstance(given, Mapping):
        raise InputError(f'{place} must be a table such as {{ distribution = "poisson", mean = 6 }}, not {given!r}.')
    kind = {keyword(str(key)): value for key, value in given.items()}.get("distribution")
    if kind is None:
        return keyed(place, given, [*DEMAND_COLUMNS, "chances"])
    kind = choose(f"{place}.distribution", kind, PARAMETERS)
    return keyed(place, given, ["distribution", *PARAMETERS[kind]]) | {"distribution": kind}


def _parametric(layout: Layout, family: type[Family], rows: Array, defaults: list[dict[str, Any]]) -> Iterator[Group]:
    parameters = {}
    for key in PARAMETERS[family.name]:
        given = [
            number(f"channels.{channel}.base_demand.{key}", entry[key]) if key in entry else np.nan
            for channel, entry in zip(layout.channels, defaults, strict=True)
        ]
        values = layout.filled(key, given)
        missing = np.zeros(values.size, bool)
        missing[rows] = np.isnan(values[rows])
        needs = f"; {family.name} demand needs {', '.join(PARAMETERS[family.name])}"
        layout.refuse_missing(missing, key, needs, ".base_demand")
        parameters[key] = values[rows]
    finite = [(np.abs(values) > LARGEST, key, "a finite number") for key, values in parameters.items()]
    distribution = family(**parameters)
    for faults in (finite, distribution.faults()):
        for broken, key, rule in faults:
            if broken.any():
                remark = f"{key} is {parameters[key][np.argmax(broken)]:g}, but must be {rule}."
                raise layout.fault(np.isin(np.arange(len(layout.table)), rows[broken]), key, remark, ".base_demand")
    certain = distribution.certain()
    yield layout.positions[rows[~certain]], distribution.take(~certain)
    yield layout.positions[rows[certain]], Constant(distribution.take(certain).expected())


def _sampled(
    layout: Layout, rows: Array, defaults: list[dict[str, Any]], read_samples: ReadSamples | None
) -> Iterator[Group]:
    columns = {key: layout.table.cells(key) for key in PARAMETERS["samples"] if key in layout.table.names}
    sets: dict[object, Samples] = {}  # rows that take their channel's samples share one copy
    members: dict[object, list[int]] = defaultdict(list)
    faults: dict[int, str] = {}
    for row in rows.tolist():
        channel = layout.channel_of[row]
        own = {key: cells[row] for key, cells in columns.items() if not is_empty(cells[row])}
        owner = ("row", row) if own else ("channel", channel)
        if owner not in sets:
            entry = own if "values" in own else defaults[channel] | own
            try:
                with located(layout.place(row, next(iter(own), "values"), ".base_demand")):
                    sets[owner] = _samples(entry, read_samples)
            except InputError as error:
                if not own or "file" in own or "column" in own:
                    raise InputError(str(error)) from None  # any rows that it names are of the file of samples
                faults[row] = str(error)
        members[owner].append(layout.positions[row])
    if faults:
        raise RowError(faults[min(faults)], np.array(list(faults)))
    by_size = defaultdict(list)  # sets of like size go together, so that padding at most doubles them
    for key, samples in sets.items():
        by_size[samples.values.size.bit_length()].append(key)
    for owners in by_size.values():
        which = np.repeat(np.arange(len(owners)), [len(members[key]) for key in owners])
        yield (np.concatenate([members[key] for key in owners]), Empirical.of([sets[key] for key in owners], which))


def _samples(entry: Mapping[str, Any], read_samples: ReadSamples | None) -> Samples:
    if ("values" in entry) == ("file" in entry or "column" in entry):
        raise InputError("samples need either values, or a file and a column.")
    if "values" in entry:
        return Samples(listed(entry["values"]), listed(entry.get("weights")))
    if not (isinstance(entry.get("file"), str) and isinstance(entry.get("column"), str)):
        raise InputError("samples from a file need both file and column, as text.")
    if read_samples is None:
        raise InputError("only a model file can name a file of samples. In code, pass the values.")
    return Samples(read_samples(entry["file"], entry["column"]), listed(entry.get("weights")))
