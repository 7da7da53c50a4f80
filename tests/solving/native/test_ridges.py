"""One item's whole orders, where profit is all but flat along a line."""

import numpy as np
import pytest

import dcopt
from dcopt.solving.native.subproblem import branch_and_bound
from dcopt.solving.native.subproblem.items import Gains, Items, Lots


@pytest.mark.parametrize("channels", [2, 3])
@pytest.mark.parametrize("seed", range(3))
def test_a_flat_ridge_is_searched_in_few_steps_and_exactly(seed, channels, monkeypatch):
    """Stock in the first channel covers demand in the second, at next to the same cost."""
    rng, one = np.random.default_rng(seed), np.ones((1, channels))
    share, wanted = rng.uniform(0.01, 0.02), rng.uniform(1000, 2000)
    keys = {"price": 2, "cost": 1, "unmet": "lost"}
    demands = [{"distribution": "constant", "value": value} for value in (1, wanted, 1)[:channels]]
    model = dcopt.build(discount=0, channels={f"c{at}": keys | {"base_demand": d} for at, d in enumerate(demands)})
    matrix, linear = np.eye(channels)[None], -one
    matrix[0, 1, 0], linear[0, 0] = share, -share * (1 + 1e-7)
    items = Items(model.demand, matrix, 100 * one, 0 * one, 1e6 * one, lots=Lots(0 * one, one, 0 * one))
    gains, depths, mended = Gains(linear, 5 * one), [], branch_and_bound.reoptimised
    monkeypatch.setattr(branch_and_bound, "reoptimised", lambda *given: depths.append(1) or mended(*given))
    found = items.value(gains, branch_and_bound.best_levels(items, gains)).item()

    first = np.arange(1.0, 250_000)
    lacking = np.maximum(wanted - share * first, 0)
    second = np.minimum(np.ceil(lacking), np.floor(lacking) + 5 * (lacking % 1))
    assert found == pytest.approx(np.max(linear[0, 0] * first - second) - (channels - 2), abs=1e-8)
    assert len(depths) < 120
