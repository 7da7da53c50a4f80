import pytest

import dcopt
from dcopt.analysis.stockouts import stockouts


@pytest.mark.parametrize(("online", "chance"), [([0, 10], 0), ([10, 0], 0.25)])
def test_scenarios_are_drawn_whole(online, chance):
    """The store runs out only if it sells 10 twice, and the first time leaves all the stock online to draw 5 more."""
    both = {"price": 5, "cost": 2, "unmet": "lost", "lead_time": 2, "base_demand": dcopt.Poisson(1)}
    channels = {"store": both | {"on_hand": 27, "stock_effect": {"online": 0.5}}, "online": both | {"on_hand": 10}}
    model = dcopt.build(discount=0.9, channels=channels).with_demand([[[0, 10], online]])
    assert stockouts(model).chance[0, 0] == pytest.approx(chance, abs=0.02)
