"""The price list of a history, and the place of each row in it."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from dcopt.common.cells import Coded
from dcopt.common.tables import Source
from dcopt.common.values import Array
from dcopt.errors import InputError, keyword, located
from dcopt.files.models import model_of, read_document
from dcopt.model.catalogue import LINKS, NUMBER_KEYS, is_source
from dcopt.model.keys.assembly import item_table
from dcopt.model.model import Model, take_items
from dcopt.reading.options import PathLike, Reading, as_path


def read_prices(given: PathLike | Model | Mapping[str, Any], reading: Reading) -> tuple[Model, Array]:
    """The price list, and where it states stock on hand. A model in memory cannot tell a zero from none."""
    if isinstance(given, Model):
        return given, given.on_hand != 0
    if isinstance(given, Mapping):
        document, model = given, model_of(given, None, reading, demand_needed=False)
    else:
        with located(given):
            document, read_samples = read_document(as_path(given), reading)
            model = model_of(document, read_samples, reading, demand_needed=False)
    keys, stated = _by_keyword(document), model.on_hand != 0
    channels = [keyword(name) for name in model.channels]
    for name, channel in _by_keyword(keys.get("channels", {})).items():
        stated[:, channels.index(name)] |= "on_hand" in _by_keyword(channel)
    table = item_table(keys.get("items", {}))
    if "on_hand" in table.names:
        items = _places(table.spellings("item"), model.items)
        homes = _places(_keywords(table.spellings("channel")), channels) if "channel" in table.names else 0 * items
        rows = ~table.empty("on_hand") & (items >= 0) & (homes >= 0)
        stated[items[rows], homes[rows]] = True
    return model, stated


def _by_keyword(keys: Mapping[str, Any]) -> dict[str, Any]:
    return {keyword(str(key)): value for key, value in keys.items() if value is not None}


def _keywords(labels: Coded) -> Coded:
    return list(map(keyword, labels[0])), labels[1]


def _places(labels: Coded, names: Any) -> Array:
    places = {name: at for at, name in enumerate(names)}
    return np.asarray(np.array([places.get(label, -1) for label in labels[0]], np.intp)[labels[1]])


def for_items(model: Model, items: Coded | None, notes: list[str]) -> Model:
    """A price list of one item with no name serves every item of the history."""
    if items is None or len(model.items) > 1 or list(model.items) == items[0]:
        return model
    labels = items[0]
    if model.items[0] != "item":
        if len(labels) > 1:
            return model
        notes.append(f"The prices of {model.items[0]!r} are used for the history's {labels[0]!r}.")
    spellings: dict[str, str] = {}
    if twins := [(first, each) for each in labels if (first := spellings.setdefault(_loosely(each), each)) != each]:
        notes.append(f"The items {twins[0][0]!r} and {twins[0][1]!r} count as two. If they are one, spell them alike.")
    if model.open_orders is not None:
        raise InputError("a price list for all items cannot hold open orders. Give them to fit, with --open-orders.")
    return replace(take_items(model, np.zeros(len(labels), int)), items=tuple(labels), constraints=model.constraints)


def only_where(model: Model, present: Array) -> Model:
    """The model with just those of its rows that are `present`, and those that they get their stock from."""
    present = present & model.present
    for key in LINKS:  # a web shop's store first, and then that store's warehouse
        present = present | is_source(np.where(present, getattr(model, key), -1))
    numbers = {key: getattr(model, key) for key in (*NUMBER_KEYS, "on_order_total")}
    changes: dict[str, Any] = {key: np.where(present, values, 0.0) for key, values in numbers.items()}
    changes |= {key: np.where(present, getattr(model, key), -1) for key in LINKS}
    return replace(
        model,
        present=present,
        backorder=model.backorder & present,
        stock_effect=model.stock_effect * present[:, :, None] * present[:, None, :],
        on_order=model.on_order * present[:, :, None],
        **changes,
    )


def _loosely(label: str) -> str:
    """What a spreadsheet or a typist leaves of a code."""
    return " ".join(label.casefold().split()).lstrip("0").removesuffix(".0")


def positions_of(table: Source, items: Coded | None, channels: Array, model: Model, notes: list[str]) -> Array:
    """Each row's place in the model's flattened (items, channels), or -1 if it has none."""
    item = np.zeros(len(table), np.intp) if items is None else _places(items, model.items)
    positions = item * len(model.channels) + channels
    known = (item >= 0) & model.present.ravel()[np.maximum(positions, 0)]
    if not known.all():
        first = f"the first is {items[0][items[1][np.argmin(known)]]!r}" if items else "see its channels"
        if not known.any():
            raise InputError(f"no item of {table.title} is in the model; {first}, and the model's {model.items[0]!r}.")
        remark = f"left out, because the model lacks the item or does not stock it there; {first}"
        notes.append(table.remark(~known, "item", remark))
    return np.where(known, positions, -1)
