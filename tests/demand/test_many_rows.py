"""Many rows at once take faster paths than a few, and must give what SciPy gives."""

import pickle

import numpy as np
import pytest
from scipy import stats

import dcopt

RNG = np.random.default_rng(0)
MEAN = np.exp(RNG.uniform(-3, 7, 3000))
SD = np.sqrt(MEAN * (1 + np.exp(RNG.uniform(-9, 4, 3000))))
CHANCES = np.vstack([RNG.random(3000), 10 ** RNG.uniform(-9, 0, 3000), 1 - 10 ** RNG.uniform(-9, 0, 3000)])
SIZE, SHARE, SHAPE = MEAN**2 / (SD**2 - MEAN), MEAN / SD**2, (MEAN / SD) ** 2


@pytest.mark.parametrize(
    ("ours", "twin", "by_size"),
    [
        (dcopt.Poisson(MEAN), stats.poisson(MEAN), stats.poisson(MEAN, loc=1)),
        (dcopt.NegativeBinomial(MEAN, SD), stats.nbinom(SIZE, SHARE), stats.nbinom(SIZE + 1, SHARE, loc=1)),
        (dcopt.Gamma(MEAN, SD), stats.gamma(SHAPE, scale=1 / SHARE), stats.gamma(SHAPE + 1, scale=1 / SHARE)),
    ],
)
def test_a_catalogue_agrees_with_scipy(ours, twin, by_size, monkeypatch):
    monkeypatch.setattr("dcopt.demand.count_table._BLOCK", 700)  # several blocks, the last of them short
    z = twin.ppf(CHANCES)
    assert ours.quantile(CHANCES) == pytest.approx(z, rel=1e-9, abs=1e-12)
    z = z + RNG.normal(0, 1, z.shape)
    assert ours.cdf(z) == pytest.approx(twin.cdf(z), abs=1e-9)
    assert np.abs((ours.shortage(z) - MEAN * by_size.sf(z) + z * twin.sf(z)) / (MEAN + SD)).max() < 1e-9
    assert ours.quantile(np.array([[0.0], [1.0]])).tolist() == [[0] * 3000, [np.inf] * 3000]
    some = np.arange(2999, 0, -7)
    assert pickle.loads(pickle.dumps(ours.take(some))).cdf(z[:, some]) == pytest.approx(ours.cdf(z)[:, some], abs=1e-12)
    assert ours.take(some).shortage(z[:, some]) == pytest.approx(ours.shortage(z)[:, some], abs=1e-9)


def test_many_draws_of_a_few_rows_agree_with_scipy():
    chances = np.random.default_rng(1).random((2, 50, 40))
    chances[0, 0, :2] = 1, 0
    found = dcopt.NegativeBinomial(MEAN[:40], SD[:40]).quantile(chances)
    assert np.array_equal(found, np.maximum(stats.nbinom(SIZE[:40], SHARE[:40]).ppf(chances), 0))
    shared = chances[1, :, :2].reshape(-1, 1)
    assert np.array_equal(dcopt.Poisson(MEAN[:40]).quantile(shared), stats.poisson(MEAN[:40]).ppf(shared))
