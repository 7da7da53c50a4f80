from __future__ import annotations

import numpy as np

from dcopt.common.values import Array
from dcopt.demand.demand import Demand
from dcopt.model.catalogue import Catalogue


def extra_overage(model: Catalogue, demand: Demand) -> Array:
    return np.asarray(np.where(model.backorder, 0, np.sqrt(1 + 0.55 * model.delay) - 1) * model.overage)


def lot_sizes(model: Catalogue) -> Array:
    """The smallest order that is allowed, or 0 where any is."""
    packs = np.maximum(np.ceil(model.min_order / np.where(model.case_pack > 0, model.case_pack, 1) - 1e-9), 1)
    return np.where(model.case_pack > 0, packs * model.case_pack, model.min_order)
