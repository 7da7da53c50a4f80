"""Items by the words that describe them."""

from __future__ import annotations

import re

from dcopt.common.cells import as_typed
from dcopt.errors import InputError, listing
from dcopt.model.model import Model

_TITLES = ("title", "name", "description", "product", "product_name", "item_name")


def title_column(model: Model) -> str | None:
    """The item table's column that describes an item in words, if it has one."""
    return next((name for name in _TITLES if name in model.columns), None)


def find_item(model: Model, asked: str) -> int:
    """The place of the item with this name; or else of the only one with this title, or with these words in it."""
    column = title_column(model)
    if isinstance(asked, str) and asked not in model.items and column and (wanted := _words(asked)):
        texts = model.columns[column].text[model.present]
        titles = list(zip(model.present.nonzero()[0].tolist(), texts.tolist(), strict=True))
        found = {at: title for at, title in titles if _words(title) == wanted}
        found = found or {at: title for at, title in titles if wanted <= _words(title)}
        if len(found) > 1:
            choices = listing(f"{model.items[at]} ({title})" for at, title in found.items())
            raise InputError(f"several items have {asked!r} in their {column}. Choose from {choices}")
        if found:
            return int(next(iter(found)))
    return int(model.index(asked)[0])


def _words(text: str) -> set[str]:
    return set(re.findall(r"\w+", as_typed(text).casefold()))
