"""SciPy's distributions, classic and new, give the levels that SciPy's own quantiles do."""

import numpy as np
import pytest
from scipy import special, stats

import dcopt

needs_random_variables = pytest.mark.skipif(not hasattr(stats, "Binomial"), reason="needs SciPy 1.16")


def level(demand, **keys):
    shop = dcopt.Channel(price=10, cost=4, unmet="lost", base_demand=demand, **keys)
    return dcopt.solve(dcopt.build(discount=0, channels={"shop": shop})).levels.item()


@needs_random_variables
@pytest.mark.parametrize(
    "make",
    [
        lambda: stats.truncate(stats.Normal(mu=20, sigma=15), lb=0),
        lambda: stats.exp(stats.Normal(mu=3, sigma=0.4)),
        lambda: stats.abs(stats.Normal(mu=5, sigma=10)),
        lambda: stats.order_statistic(stats.Uniform(a=10, b=50), r=2, n=5),
        lambda: 3 * stats.Uniform(a=10, b=50) + 1,
        lambda: stats.Mixture([stats.Normal(mu=20, sigma=2), stats.Normal(mu=50, sigma=5)]),
        lambda: stats.Binomial(n=30, p=0.4),
    ],
)
def test_a_random_variable_gives_its_own_quantile(make):
    demand = make()
    assert level(demand) == pytest.approx(float(demand.icdf(0.6)), rel=1e-6)


@pytest.mark.parametrize(
    "demand",
    [
        stats.poisson(40, loc=0.1),
        stats.poisson(40, 0.3),
        stats.binom(n=50, p=0.3, loc=2.7),
        stats.nbinom(3, 0.2),
        stats.rv_discrete(values=([1, 4.5, 9], [0.2, 0.5, 0.3]))(loc=0.1),
        stats.rv_discrete(values=([1, 4.5, 9], [0.2, 0.5, 0.3])),
    ],
)
def test_a_discrete_distribution_keeps_its_mass_when_shifted(demand):
    assert level(demand) == pytest.approx(demand.ppf(0.6), abs=1e-12)


def test_a_season_scales_the_mean_of_scipys_poisson_too():
    assert level(stats.poisson(0.5), season=[3, 1]) == stats.poisson(1.5).ppf(0.6)


def test_mass_that_does_not_sum_to_one_is_refused():
    class Halves:
        mean, cdf = staticmethod(lambda: 1.0), None
        ppf = staticmethod(lambda p: stats.randint(0, 5).ppf(p) / 2)
        pmf = staticmethod(lambda x: stats.randint(0, 5).pmf(2 * np.asarray(x)))

    with pytest.raises(dcopt.InputError, match=r"sum to 0\.6, not 1"):
        level(Halves())


def test_a_power_law_is_taken_if_its_tail_ends_in_time():
    shop = {"price": 10, "cost": 6, "unmet": "lost"}
    demand = dcopt.build(discount=0, channels={"shop": shop | {"base_demand": stats.zipf(4)}}).demand
    assert demand.mean.item() == pytest.approx(special.zeta(3) / special.zeta(4), rel=1e-8)
    assert demand.quantile(0.99).item() == 3
    with pytest.raises(dcopt.InputError, match="5,000,000 values at most"):
        level(stats.zipf(2.5))
