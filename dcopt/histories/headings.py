"""Which column of a shop's table is which."""

from __future__ import annotations

import re
import shlex
from collections import Counter
from collections.abc import Iterable
from typing import Any

import numpy as np

from dcopt.common.cells import Cells, Coded, factorize, is_empty, respelt
from dcopt.common.headers import look_alikes, synonyms
from dcopt.common.tables import Source
from dcopt.common.values import Array
from dcopt.errors import InputError, keyword, listing
from dcopt.histories.form import KEYS, Form
from dcopt.model.model import Model
from dcopt.reading.dates import looks_like_date
from dcopt.reading.options import Reading
from dcopt.reading.several import Stacked, files_of
from dcopt.reading.tables import open_table
from dcopt.reading.workbooks import Row

_NAME = re.compile(r"(line_?item|item|product|article|listing)?_?(name|title|description)|product|article|artikel")
_NO_CODE = ("", "-", "--", "n/a", "#n/a", "none", "null")  # what exports write for an item with no code


def open_history(given: Any, title: str, reading: Reading) -> Source:
    """The table in one file or several. Its header is the row with the most of a history's columns, or with dates."""

    def score(row: Row) -> int:
        cells = [cell for cell in set(row[:200]) if not is_empty(cell)]
        words = [cell for cell in cells if len(text := str(cell)) > 6 or not text.replace(".", "").isdigit()]
        names, dates = reading.names_in(words), sum(map(looks_like_date, words))
        return sum(bool(synonyms(key, names)) for key in KEYS) + 2 * (dates >= 3 and 2 * dates > len(cells))

    parts = [open_table(each, title, reading, score) for each in files_of(given) or [given]]
    table = parts[0] if len(parts) == 1 else Stacked(parts, reading).without_overlap(reading.doubts)
    if not len(table):
        raise InputError(f"{table.title} has no rows.")
    return table


def further(table: Source, form: Form) -> list[str]:
    """The columns that have no use yet."""
    made = [f"+{table.header(key)}+" for key in (*KEYS, "on_hand") if "+" in table.header(key)]
    names = [name for name in table.names if name not in form.spoken_for]
    return [name for name in names if not any(f"+{table.header(name)}+" in header for header in made)]


def recognised(table: Source, key: str, form: Form, found: list[str] | None = None) -> Source:
    """The table with its column for `key`, if it lacks that and exactly one header is another word for it."""
    found = synonyms(key, further(table, form)) if found is None else found
    if key in table.names or not found:
        return table
    headers = [table.header(name) for name in found]
    if len(found) > 1:
        raise InputError(
            f"{table.title} has no column {key!r}, and it could be {' or '.join(map(repr, headers[:5]))}. "
            f"Say which, as in {columns_flag(key, *headers[:1])}."
        )
    return table.with_columns({found[0]: None, key: table.by_name[found[0]]})


def taken(table: Source, keys: Iterable[str], reading: Reading) -> list[str]:
    """A note of the columns that were recognised."""
    headers = {key: table.header(key) for key in keys if key in table.names}
    own = {
        key: header
        for key, header in headers.items()
        if keyword(header) not in (key, keyword(reading.given.get(key, "")))
    }
    words = ", ".join(f"{header!r} as {key}" for key, header in own.items())
    return [f"{table.title} is read with {words}. To name other columns, give --columns."] if own else []


def with_keys(table: Source, model: Model, form: Form, notes: list[str]) -> Source:
    """The table with the columns for item and channel that it has under any name, if the model needs them."""
    table = _with_names(table, model, form, notes)
    alike = synonyms("item", further(table, form))
    if len(model.items) > 1 or any(len(table.spellings(name)[0]) > 1 for name in alike):
        table = recognised(table, "item", form)
    if "channel" not in table.names and (len(model.channels) > 1 or form.channels):
        values = {keyword(str(value)) for value in (*model.channels, *(form.channels or ()))}
        holding = [name for name in further(table, form) if values & set(map(keyword, table.spellings(name)[0][:50]))]
        table = recognised(table, "channel", form, holding or None)
        require(table, "channel")
    if len(model.items) > 1:
        require(table, "item")
    if "item" in table.names:
        labels, codes = table.spellings("item")
        if (known := respelt(labels, model.items)) != labels:
            table = table.with_columns({"item": Cells(table.header("item"), known, codes)})
    return table


def _with_names(table: Source, model: Model, form: Form, notes: list[str]) -> Source:
    """Many shops give some products no code, or none any. Their names then tell them apart."""
    codes = ["item"] if "item" in table.names else synonyms("item", further(table, form))
    if len(codes) != 1:
        return table
    code = codes[0]
    labels, places = table.spellings(code)
    lacking = np.array([label.casefold() in _NO_CODE and label not in model.items for label in labels])[places]
    if not lacking.any():
        return table
    names = [name for name in further(table, form) if name != code and _NAME.fullmatch(name)]
    # A bare `Name` may be that of the order or the customer.
    names = synonyms("item", names) or [name for name in names if name != "name"]
    names = [name for name in names if not table.empty(name)[lacking].all()]
    if not names:
        if lacking.all() and code != "item":
            notes.append(
                f"The column {table.header(code)!r} is empty, so all rows count as one item. If another column tells "
                "the items apart, name it with --columns item=HEADER."
            )
        return table
    by_name = lacking.mean() > 0.5 and not set(labels) & set(model.items)
    items = _item_labels(np.where(lacking, -1, places), labels, *table.spellings(names[0]), by_name=by_name)
    notes.append(table.remark(lacking, code, f"there is no code, so {table.header(names[0])!r} tells the item"))
    return table.with_columns({code: None} | {"item": Cells(table.header(names[0] if by_name else code), *items)})


def _item_labels(codes: Array, labels: list[str], names: list[str], named: Array, *, by_name: bool) -> Coded:
    """Each row's item, from its code, which is -1 if it has none, and its name.

    A name that goes with exactly one code is that item, and is called by its name if `by_name`.
    """
    pairs, places = np.unique(named * (len(labels) + 1) + codes + 1, return_inverse=True)
    both = [(names[pair // (len(labels) + 1)], pair % (len(labels) + 1) - 1) for pair in pairs.tolist()]
    coded = [(name, code) for name, code in both if code >= 0 and name]
    per_name, per_code = Counter(name for name, _ in coded), Counter(code for _, code in coded)
    only = {name: code for name, code in coded if per_name[name] == 1}

    def label(name: str, code: int) -> str:
        code = only.get(name, -1) if code < 0 else code
        return name if code < 0 or (by_name and name in only and per_code[code] == 1) else labels[code]

    items, same = factorize(label(*each) for each in both)
    return items, same[places]


def require(table: Source, key: str) -> None:
    if key not in table.names:
        free = [name for name in table.names if name not in KEYS]
        alike = [table.header(name) for name in look_alikes(key, free)]
        remedy = f"Did you mean {columns_flag(key, alike[0])}?" if alike else f"Name it with --columns {key}=HEADER."
        if key == "sales" and "item" not in table.names and not alike:
            remedy += " If each item has a column, name them with --columns item=HEADER+HEADER."
        raise InputError(
            f"{table.title} has no column {key!r}. {remedy} It has {listing(map(table.header, table.names))}"
        )


def unused(table: Source, model: Model, form: Form) -> list[str]:
    """A warning for each column that seems to say something of sales or stock, and is not read."""
    free, warnings = further(table, form), []
    if "channel" not in table.names:
        warnings.append(f"{table.title} has no channel column, so every row belongs to {model.channels[0]!r}.")
    for key in ("sales", "stock", "in_stock", "channel"):
        for name in look_alikes(key, free) if key not in table.names or key == "sales" else ():
            if key != "channel" or len(set(table.spellings(name)[0]) - {""}) > 1:
                free.remove(name)
                flag = columns_flag(key, table.header(name))
                warnings.append(f"The column {table.header(name)!r} is not used. If it means {key}, give {flag}.")
    return warnings + [
        f"The column {table.header(name)!r} is not used. {remedy}"
        for key, remedy in (
            ("returns", "Only negative sales count as returns."),
            ("on_order", "Stock on order belongs in the price list, or in the file of --stock."),
            ("lead_time", "Lead times belong in the price list."),
        )
        for name in synonyms(key, free)
        if not table.empty(name).all()
    ]


def columns_flag(key: str, *headers: str) -> str:
    """The flag as it is to be typed."""
    return f"--columns {quoted(key + '=' + '+'.join(headers))}"


def quoted(word: str) -> str:
    """One word for a shell. Double quotes come first, since Windows knows no others.

    >>> print(quoted("a=b"), quoted("Qty(net)"), quoted("US$"))
    a=b "Qty(net)" 'US$'
    """
    if re.fullmatch(r"[\w@+=:,./-]+", word):
        return word
    return shlex.quote(word) if re.search(r'["$`!\\]', word) else f'"{word}"'
