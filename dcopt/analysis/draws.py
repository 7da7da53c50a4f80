"""Random models around a given one, on which to try a formula."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from dcopt.building.build import assemble
from dcopt.building.document import to_document
from dcopt.errors import InfeasibleError, InputError, UnboundedError
from dcopt.model.arrival.equivalent import at_arrival
from dcopt.model.model import Model
from dcopt.solving.route import optimise

Ranges = Mapping[str, tuple[float, float]]

_TRIES = 200
_QUANTITIES = ("low", "mode", "high", "mean", "sd", "value", "values")


def models_around(
    model: Model, draws: int, spread: float, ranges: Ranges, seed: int, tighten: bool = True
) -> Iterator[Model]:
    """The model itself unless there are ranges, then drawn ones. `tighten` makes a capacity bind in every third."""
    rng = np.random.default_rng(seed)
    for at in range(draws):
        drawn = model if at == 0 and not ranges else _valid(model, spread, ranges, rng)
        yield _tightened(drawn, rng) if tighten and at % 3 == 2 else drawn


def _valid(model: Model, spread: float, ranges: Ranges, rng: np.random.Generator) -> Model:
    for _ in range(_TRIES):
        try:
            if ranges:
                return model.with_values({path: rng.uniform(*span) for path, span in ranges.items()})
            return _shaken(model, spread, rng)
        except InputError as error:
            last = error
    raise InputError(f"no valid model came out of {_TRIES} draws. The last one failed with: {last}")


def _shaken(model: Model, spread: float, rng: np.random.Generator) -> Model:
    """Each number times its own factor, so that a zero stays zero and the model keeps its form."""

    def shake(values: Any) -> Any:
        return values * rng.uniform(1 - spread, 1 + spread, np.shape(values))

    document = to_document(model)
    entries = [
        keys["base_demand"] for keys in document["channels"].values() if isinstance(keys.get("base_demand"), dict)
    ]
    for entry in entries:
        factor = shake(1.0)
        entry |= {key: np.multiply(entry[key], factor) for key in _QUANTITIES if key in entry}
    if table := document.get("items"):
        factors = shake(np.ones(len(table["item"])))
        for key in set(_QUANTITIES) & set(table):
            table[key] = [
                cell if cell is None else np.multiply(cell, f) for cell, f in zip(table[key], factors, strict=True)
            ]
    if "scenarios" in document:
        document["scenarios"] = document["scenarios"] * shake(np.ones((*model.shape, 1)))
    odds = shake(model.discount)
    return replace(
        assemble(document | {"constraints": model.constraints}),
        terms=model.terms,
        discount=odds / (odds + 1 - model.discount),
        capacity=model.capacity * rng.uniform(1, 1 + 3 * spread, model.shape),
        **{
            key: shake(getattr(model, key))
            for key in ("price", "cost", "holding", "penalty", "on_hand", "stock_effect")
        },
    )


def _tightened(model: Model, rng: np.random.Generator) -> Model:
    try:
        levels = optimise(model).levels
    except (InfeasibleError, UnboundedError):
        return model
    lowest = np.maximum(at_arrival(model).lowest, 0)
    if not (ordering := np.flatnonzero(levels > lowest)).size:
        return model
    at, capacity = rng.choice(ordering), model.capacity.copy()
    capacity.flat[at] = lowest.flat[at] + rng.uniform(0.5, 0.95) * (levels - lowest).flat[at]
    return replace(model, capacity=capacity)
