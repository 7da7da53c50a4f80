"""What is still to come of each open order, where an export also lists what was cancelled or received."""

from __future__ import annotations

import re

import numpy as np

from dcopt.common.display import amount
from dcopt.common.tables import Source
from dcopt.common.values import LARGEST, Array
from dcopt.errors import InputError
from dcopt.model.supply.entries import says_none
from dcopt.model.supply.headers import is_outstanding, letters
from dcopt.reading.dates import looks_like_date

# Headers and cells are matched by their letters.
_STATUS = re.compile("(po|order|line|delivery)?(status|state)")
_SETTLED = re.compile("(quantity|qty|units|date)?(received|delivered|cancell?ed)(quantity|qty|units|date|on|at)?")
_LABEL = re.compile(
    "(po|purchaseorder|order|line|supplier|vendor)(id|no|number|name|ref|date)?|ref(erence)?|ordered(on|at)"
    "|title|name|description|sku|barcode|ean|notes?|comments?|packs|(unit)?(cost|price)|value|total|currency"
)
_ENDED = re.compile("cancell?ed|void(ed)?|rejected|declined|closed|completed?|(fully)?(received|delivered)")
_UNDER_WAY = re.compile(
    "|open|ordered|onorder|placed|sent|issued|approved|confirmed|pending|due|overdue|late|delayed|backorder(ed)?"
    "|shipped|dispatched|intransit"
)
_YES = ("yes", "y", "true")
_NO = ("no", "n", "false")


def still_to_come(table: Source, read: tuple[str, ...], warnings: list[str]) -> Array:
    """Each row's quantity, less what its further columns say will not come. `read` are the other columns in use."""
    quantity = table.numbers("quantity")
    if (odd := ~((quantity >= 0) & (quantity <= LARGEST))).any():
        raise InputError(f"{table.place(int(np.argmax(odd)), 'quantity')}: a quantity must be a number of at least 0.")
    further = [name for name in table.names if name not in read]
    statuses = [name for name in further if _STATUS.fullmatch(letters(name))]
    settled = [name for name in further if _SETTLED.fullmatch(letters(name))]
    for name in statuses:
        quantity = _by_status(table, name, quantity, warnings)
    if not is_outstanding(table.header("quantity")):
        for name in settled:
            quantity = _less_settled(table, name, quantity, warnings)
    unused = [name for name in further if name not in (*statuses, *settled) and not _LABEL.fullmatch(letters(name))]
    if unused:
        headers = ", ".join(repr(table.header(name)) for name in unused)
        warnings.append(
            f"{table.title}: no use is made of {headers}. An order counts as due whatever is written there."
        )
    return quantity


def _by_status(table: Source, name: str, quantity: Array, warnings: list[str]) -> Array:
    words, codes = table.spellings(name)
    ended, under_way = (
        np.array([bool(pattern.fullmatch(letters(word))) for word in words], bool)[codes]
        for pattern in (_ENDED, _UNDER_WAY)
    )
    for rows, fate in (
        (ended, "so it is left out"),
        (~ended & ~under_way, "and still counts as due. Remove what will not come"),
    ):
        if rows.any():
            warnings.append(table.remark(rows, name, f"the order is {words[codes[np.argmax(rows)]]!r}, {fate}"))
    return np.where(ended, 0.0, quantity)


def _less_settled(table: Source, name: str, quantity: Array, warnings: list[str]) -> Array:
    """A cell holds the units that were received or cancelled; or a yes or a date, for all of them."""
    cells = table.text(name)
    whole = np.array([cell.casefold() in _YES or looks_like_date(cell) for cell in cells], bool)
    nothing = np.array([cell.casefold() in _NO or says_none(cell) for cell in cells], bool)
    counted = np.flatnonzero(~whole & ~nothing)
    units = quantity * whole
    units[counted] = table.take(counted).numbers(name)
    if (odd := ~(units >= 0)).any():
        raise InputError(f"{table.place(int(np.argmax(odd)), name)}: a quantity must be a number of at least 0.")
    left = np.maximum(quantity - units, 0)
    if (less := left < quantity).any():
        row = int(np.argmax(less))
        words = f"this is taken off the order of {amount(quantity[row])}, which leaves {amount(left[row])} to come"
        warnings.append(table.remark(less, name, words))
    return np.asarray(left)
