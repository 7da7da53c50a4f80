"""From a model back to the keys of a model file: the inverse of `build`."""

from __future__ import annotations

from typing import Any

from dcopt.model.keys.document import catalogue_keys, constraint_keys
from dcopt.model.model import Model


def to_document(model: Model) -> dict[str, Any]:
    """The model as nested dicts, as `catalogue_keys` gives them, and its constraints."""
    document = catalogue_keys(model, model.constraints)
    if model.constraints:
        document["constraints"] = {name: constraint_keys(each) for name, each in model.constraints.items()}
    return document
