"""When demand that can go negative is worth a warning."""

import pytest

import dcopt


@pytest.mark.parametrize(("effect", "warned"), [(-0.001, False), (-0.0134, False), (-0.0138, True)])
def test_a_count_that_is_often_zero_gets_a_warning_only_if_returns_matter(effect, warned):
    """Returns are P(0) × 10 × the effect, which passes a twentieth of the mean at an effect of 0.05 e / 10 = 0.0136."""
    keys = {
        "price": 10,
        "cost": 5,
        "holding": 1,
        "unmet": "lost",
        "base_demand": {"distribution": "poisson", "mean": 1},
    }
    model = dcopt.build(discount=0.9, channels={"store": keys | {"stock_effect": {"online": effect}}, "online": keys})
    warnings = dcopt.evaluate(model, [[2, 10]]).warnings
    assert any("can go negative" in each for each in warnings) == warned
