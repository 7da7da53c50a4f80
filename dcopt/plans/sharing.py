"""What a plan says of shared stock: its columns, its warnings and its notes."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from dcopt.common.cells import objects
from dcopt.common.remarks import about
from dcopt.common.values import Array
from dcopt.model import profit
from dcopt.model.arrival.equivalent import at_arrival
from dcopt.model.catalogue import Catalogue, first_row, has_warehouses, is_source
from dcopt.model.model import Model
from dcopt.model.selection import chosen
from dcopt.model.sharing.promises import levers
from dcopt.model.sharing.serving import chooses_lives


def source_names(model: Catalogue) -> Array:
    """The channel that each row's order is a transfer from, or "" for a purchase."""
    return np.asarray(objects([*model.channels, ""])[model.supplied_by])


def source_column(model: Catalogue) -> dict[str, Array]:
    return {"from": source_names(model)} if has_warehouses(model) else {}


def sharing_warnings(model: Model, levels: Array) -> Iterator[str]:
    arrival = at_arrival(model)
    if not np.any(model.ships_from >= 0) and not has_warehouses(model):
        return
    if (idle := (model.ships_from >= 0) & (levers(arrival) < 0) & (model.demand.mean > 0)).any():
        yield about(
            idle,
            "shipping does not pay",
            f"Nothing is shipped for {first_row(model, idle)[1]}, because a unit costs more to ship than its shortage "
            "does. Check ship_cost, price and penalty.",
        )
    waived = getattr(arrival, "unpromised", False) & (model.supplied_by >= 0)
    for name, promise in model.constraints.items() if np.any(waived) else ():
        if promise.each_row and promise.min:
            measure = profit.service_levels if promise.kind == "service_level" else profit.fill_rates
            if (missed := waived & chosen(model, promise.where) & (measure(arrival, levels) < promise.min)).any():
                yield about(
                    missed,
                    "warehouse too short for the promise",
                    f"The promise {name!r} is not kept for {first_row(model, missed)[1]}, because its warehouse has "
                    "too little stock today. No purchase can change that in time.",
                )


def sharing_notes(model: Model) -> Iterator[str]:
    if np.any(model.ships_from >= 0) and (apart := chooses_lives(model)).any():
        yield (
            f"With fees, the stock of {first_row(model, apart)[1]} is planned as if nothing were shipped, though the "
            "figures count it. Compare with capacity = 0 there, which pools the two."
        )
    if has_warehouses(model):
        sells = np.any(is_source(model.supplied_by) & (model.demand.mean > 0))
        own = " Its service and demand are those of its own customers today." * bool(sells)
        yield (
            "A warehouse's purchase is for all its stores, and counts their stock too. It earns later, so profit shows "
            f"only its fees.{own}"
        )
