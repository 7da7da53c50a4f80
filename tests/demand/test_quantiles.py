"""Demand given by quantiles, against numerical integrals and the normal distribution."""

import numpy as np
import pytest
from scipy import stats

from dcopt.demand.demand import Demand
from dcopt.demand.quantiles import Interpolated, Quantiles, in_order
from dcopt.errors import InputError

SETS = [
    ([0.1, 0.5, 0.9], [80, 100, 150]),
    ([0.9, 0.1], [30, 2]),
    ([0.1, 0.3, 0.5, 0.7, 0.8, 0.9], [0, 0, 0, 1, 2, 2]),
    ([0.05, 0.25, 0.5, 0.75, 0.95], [-3, 1, 4, 4, 12]),
    ([0, 0.5, 1], [10, 20, 60]),
    ([0, 0.9], [5, 20]),
    ([0.2, 1], [5, 20]),
    ([0.1, 0.9], [7, 7]),
    ([0.1, 0.9], [0, 0]),
    ([0.1, 0.2, 0.9], [5, 5, 9]),
]


def together(sets):
    tables = np.full((2, len(sets), max(len(chances) for chances, _ in sets)), np.nan)
    for at, pair in enumerate(sets):
        tables[:, at, : len(pair[0])] = pair
    return Demand((len(sets),), [(np.arange(len(sets)), Interpolated(*in_order(*tables)))])


@pytest.mark.parametrize("at", range(len(SETS)))
def test_all_figures_follow_from_the_quantiles(at):
    chances, values = np.sort(SETS[at])
    for demand in (together(SETS).take(np.array([at])), together([SETS[at]])):
        inner = np.linspace(chances[0], chances[-1], 41)
        assert demand.quantile(chances[:, None])[:, 0].tolist() == values.tolist()
        assert demand.quantile(inner[:, None])[:, 0] == pytest.approx(np.interp(inner, chances, values))
        draws = demand.quantile((np.arange(50_000)[:, None] + 0.5) / 50_000)[:, 0]
        assert np.all(np.diff(draws) >= 0)
        assert (draws[0] >= 0) == (values[0] >= 0)
        z = np.concatenate([values, [0], np.linspace(draws[0] - 9, draws[-1] + 9, 40)])[:, None]
        assert demand.mean == pytest.approx(draws.mean(), abs=2e-4)
        assert demand.cdf(z)[:, 0] == pytest.approx(np.mean(draws <= z, axis=1), abs=3e-5)
        assert demand.shortage(z)[:, 0] == pytest.approx(np.maximum(draws - z, 0).mean(axis=1), abs=2e-4)
        assert demand.cdf([[-np.inf], [np.inf]]).ravel().tolist() == [0, 1]
        assert demand.shortage(np.inf) == 0
        assert demand.describe(0) == {"distribution": "quantiles", "chances": [*chances], "values": [*values]}


def test_the_tails_of_a_normal_forecast_are_exact():
    normal, chances = stats.norm(100, 10), [0.1, 0.5, 0.9]
    demand, far = together([(chances, normal.ppf(chances))]), np.array([[1e-6], [0.01], [0.97], [0.9999]])
    assert demand.quantile(far) == pytest.approx(normal.ppf(far), rel=1e-12)
    assert demand.mean == pytest.approx(100)
    assert demand.quantile([[0], [1]]).ravel().tolist() == [0, np.inf]


@pytest.mark.parametrize(
    ("chances", "values", "message"),
    [
        ([0.1, 0.5, 0.9], [5, 9, 8], "cross: 8 at the chance 0.9 is below 9 at the chance 0.5"),
        ([10, 90], [5, 9], "from 0 to 1, such as 0.9, not 10"),
        ([0.5, 0.5], [5, 9], "0.5 is given twice"),
        ([0.5], [5], "at least two"),
        ([0.1, 0.9], [5], "2 chances and 1 values"),
    ],
)
def test_impossible_quantiles_are_refused(chances, values, message):
    with pytest.raises(InputError, match=message):
        Quantiles(chances, values)
