"""A user's joint scenarios of base demand, from an array or from a table, matched to a model by label."""

from __future__ import annotations

import re
from typing import Any

import numpy as np

from dcopt.common.cells import as_text, factorize
from dcopt.common.headers import synonyms
from dcopt.common.tables import Frame, Source, codes_in, repeated
from dcopt.common.values import LARGEST, Array, refuse_symbol
from dcopt.errors import InputError, hint, keyword, listing
from dcopt.model.catalogue import Catalogue, first_row, is_source

MOST_SAMPLED_VALUES = 200_000_000  # about 40 bytes each
TITLE = "the table of scenarios"
_SCENARIO = re.compile(r"(scenario|sample|draw|path|sim(ulation)?|rep(lication)?)(_?(id|no|nr|number|index))?")
_DEMAND = ("demand", "base_demand", "value", "forecast")
_WEIGHTS = ("weight", "weights", "probability", "prob", "chance")
_LONG = "Give the columns item, channel, scenario and demand."


def as_scenarios(model: Catalogue, given: Any) -> Array:
    """An (items, channels, n) array, with zeros where an item is missing from a channel."""
    refuse_symbol("scenarios", given)
    if isinstance(given, Source):
        return _from_table(model, given)
    if getattr(getattr(given, "columns", None), "nlevels", 1) > 1:
        return _from_table(model, _transposed(given))
    if hasattr(given, "to_frame") and getattr(getattr(given, "index", None), "nlevels", 1) > 1:  # a pandas Series
        given = given.to_frame("demand")
    if hasattr(given, "columns") or hasattr(given, "keys"):
        return _from_table(model, Frame(_with_named_index(model, given), TITLE))
    return _from_array(model, given)


def _from_array(model: Catalogue, given: Any) -> Array:
    try:
        array = np.asarray(given, float)
    except (TypeError, ValueError):
        raise InputError("scenarios must be an array of numbers, shaped (items, channels, n), or a table.") from None
    if array.ndim != 3 or array.shape[:2] != model.shape or not array.size:
        shape = f"({len(model.items)}, {len(model.channels)}, n)"
        raise InputError(f"scenarios must be shaped (items, channels, n) = {shape}, not {array.shape}.")
    _check_size(array.size)
    if not model.present.all():
        array = np.where(model.present[:, :, None], array, 0.0)
    if not -LARGEST <= array.min() <= array.max() <= LARGEST:
        position = int(np.argmin((np.abs(array) <= LARGEST).all(axis=2)))
        raise InputError(f"a scenario of {model.label(position)} is not a finite number.")
    return array


def _check_size(size: int) -> None:
    if size > MOST_SAMPLED_VALUES:
        raise InputError(f"scenarios hold {size:,} values; the limit is {MOST_SAMPLED_VALUES:,}.")


def _transposed(frame: Any) -> Source:
    """From a pandas table with a column for each (item, channel), and a row for each scenario."""
    if frame.columns.nlevels != 2:
        raise InputError(f"{TITLE} has {frame.columns.nlevels} levels of headers, not item and channel.")
    turned = frame.T.set_axis(range(1, len(frame) + 1), axis=1)
    return Frame(turned.rename_axis(level_names(turned.index)), f"{TITLE}, transposed")


def level_names(index: Any) -> list[str]:
    """The levels of an index are item, channel and scenario, unless they are named so in another order."""
    usual = ["item", "channel", "scenario"][: index.nlevels]
    given = [keyword(str(name)) for name in index.names]
    return given if set(given) == set(usual) else usual


def _with_named_index(model: Catalogue, frame: Any) -> Any:
    """A pandas index with no names holds labels all the same, where the columns do not."""
    index = getattr(frame, "index", None)
    headers = {keyword(str(header)) for header in getattr(frame, "columns", ())}
    if index is None or any(index.names) or headers & {"item", "channel"} or index.nlevels > 3:
        return frame
    if index.nlevels > 1:
        return frame.rename_axis(level_names(index))
    in_headers = headers & {keyword(name) for name in (*model.items, *model.channels)}
    if index.dtype.kind in "iuM" and (in_headers or not set(map(as_text, index)) & set(model.items)):
        return frame  # it only counts the rows
    return frame.rename_axis("channel" if len(model.items) == 1 < len(model.channels) else "item")


def _from_table(model: Catalogue, table: Source) -> Array:
    if not len(table):
        raise InputError(f"{table.title} has no rows. {_LONG}")
    for name in set(_WEIGHTS) & set(table.names):
        if np.ptp(table.numbers(name)) != 0:
            raise InputError(
                f"{table.title}: scenarios are all as likely, but the column {table.header(name)!r} varies. "
                "Repeat scenarios in proportion to it, and leave it out."
            )
    others = [name for name in table.names if name not in ("item", "channel", *_WEIGHTS)]
    key = next((name for name in others if _SCENARIO.fullmatch(name)), None)
    others = [name for name in others if name != key]
    named = [name for name in _DEMAND if name in others] or synonyms("sales", others)
    by_name = {keyword(name) for name in (*model.items, *model.channels)}
    if len(others) == 1 and key and others[0] not in by_name:
        named = others
    if named and named[0] not in by_name:
        columns, kind = named[:1], None
    else:
        columns, kind = others, _spread_over_columns(model, table, others, keyed=key is not None)
    labels, scenario = _scenarios_of(table, columns, key, kind)
    item, channel = (_places(model, table, columns, each, kind) for each in ("item", "channel"))
    positions = item * len(model.channels) + channel
    _check_size(model.present.size * len(labels))
    values = np.column_stack([table.numbers(name) for name in columns])
    return _placed(model, table, columns, np.broadcast_arrays(positions, scenario, values), labels)


def _scenarios_of(
    table: Source, columns: list[str], key: str | None, in_headers: str | None
) -> tuple[list[str], Array]:
    """The scenarios' labels, and that of each cell, in an array that broadcasts to (rows, columns)."""
    if in_headers == "scenario":
        return list(map(table.header, columns)), np.arange(len(columns))
    if key is None and not {"item", "channel"} & set(table.names):  # each row is a whole scenario
        return list(map(str, table.row_numbers.tolist())), np.arange(len(table))[:, None]
    table.require([key or "scenario"])
    labels, codes = table.coded_labels(key or "scenario")
    return labels, codes[:, None]


def _spread_over_columns(model: Catalogue, table: Source, columns: list[str], *, keyed: bool) -> str:
    """What the headers of a wide table name: "scenario", "channel" or "item"."""
    lacking = [
        kind for kind, names in (("channel", model.channels), ("item", model.items))
        if kind not in table.names and (len(names) > 1 or keyword(names[0]) in columns)
    ]  # fmt: skip
    for kind in lacking:
        if {keyword(name) for name in getattr(model, f"{kind}s")} & set(columns):
            return kind
    table.require(lacking)
    # Any other column, such as a mean or a price, must not pass for a scenario.
    if keyed or len(factorize(re.sub(r"\d+", "0", name) for name in columns)[0]) != 1 or columns[0].isalpha():
        raise InputError(
            f"{table.title} has no column 'demand', and its other columns are not just numbered scenarios. {_LONG} "
            f"It has {listing(map(table.header, table.names))}"
        )
    if all(re.fullmatch(r"(.*_)?(q|quantile|0\.)[\d._]+|p\d0", name) for name in columns):
        raise InputError(
            f"{table.title}: columns such as {table.header(columns[0])!r} are quantiles, not scenarios. "
            'Put them in the item table, with distribution = "quantiles".'
        )
    return "scenario"


def _places(model: Catalogue, table: Source, columns: list[str], kind: str, in_headers: str | None) -> Array:
    """The item or channel of each cell, in an array that broadcasts to (rows, columns)."""
    names: tuple[str, ...] = getattr(model, f"{kind}s")
    if kind == in_headers:
        spell = keyword if kind == "channel" else as_text
        places, headers = {spell(name): at for at, name in enumerate(names)}, list(map(table.header, columns))
        if unknown := [header for header in headers if spell(header) not in places]:
            raise InputError(
                f"{table.title}: the column {unknown[0]!r} names no {kind} of the model. {hint(unknown[0], names)}"
            )
        return np.array([places[spell(header)] for header in headers])
    if kind not in table.names and len(names) == 1:
        return np.zeros((len(table), 1), np.intp)
    table.require([kind])
    return codes_in(table, kind, names)[:, None]


def _placed(model: Catalogue, table: Source, columns: list[str], cells: Any, labels: list[str]) -> Array:
    """The array of these cells' positions, scenarios and values, if they give each row each scenario once."""
    positions, scenario, values = (each.ravel() for each in cells)

    def place(cell: int | np.intp) -> str:
        return table.place(int(cell) // len(columns), columns[cell % len(columns)])

    stocked = model.present.ravel()[positions]
    if (stray := ~stocked & (np.nan_to_num(values) != 0)).any():
        at = np.argmax(stray)
        raise InputError(f"{place(at)}: the model does not stock {model.label(positions[at])}.")
    if (odd := stocked & ~(np.abs(values) <= LARGEST)).any():
        at = np.argmax(odd)
        raise InputError(f"{place(at)}: the demand of {model.label(positions[at])} is missing or not a finite number.")
    slots, shape = positions * len(labels) + scenario, (*model.shape, len(labels))
    times = np.bincount(slots, minlength=np.prod(shape)).reshape(shape)
    if times.max() > 1 and (twice := repeated(slots)):
        first, again = twice
        raise InputError(
            f"{place(again)}: {model.label(positions[again])} has the scenario {labels[scenario[again]]!r} already, in "
            f"row {table.row_numbers[first // len(columns)]}. Scenarios are of one period: keep one, or sum them."
        )
    needed = model.present & (times.any(axis=2) | ~is_source(model.supplied_by))  # a warehouse need not sell
    if (none := needed & ~times.any(axis=2)).any():
        raise InputError(f"{table.title} has no scenarios for {first_row(model, none)[1]}. Every row needs them all.")
    if (gaps := needed[:, :, None] & (times == 0)).any():
        rarest = int(np.argmax(gaps.sum(axis=(0, 1))))  # the likeliest to be a slip of the pen
        row = table.row_numbers[np.argmax(scenario == rarest) // len(columns)]
        raise InputError(
            f"{table.title}, row {row}: the scenario {labels[rarest]!r} is missing for "
            f"{first_row(model, gaps[:, :, rarest])[1]}. Every row needs the same scenarios; give 0 for no demand."
        )
    array = np.zeros(shape)
    array.ravel()[slots[stocked]] = values[stocked]
    return array
