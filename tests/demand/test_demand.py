import numpy as np
import pytest
from scipy import integrate, stats

import dcopt

CASES = [
    (dcopt.Uniform(150, 500), stats.uniform(150, 350)),
    (dcopt.Normal(50, 8), stats.norm(50, 8)),
    (dcopt.LogNormal(np.exp(3.125), np.exp(3.125) * np.sqrt(np.expm1(0.25))), stats.lognorm(0.5, scale=np.exp(3))),
    (dcopt.Gamma(20, 10), stats.gamma(4, scale=5)),
    (dcopt.Triangular(10, 25, 70), stats.triang(0.25, 10, 60)),
    (dcopt.Triangular(10, 10, 70), stats.triang(0, 10, 60)),
    (dcopt.Triangular(10, 70, 70), stats.triang(1, 10, 60)),
    (dcopt.Beta(2, 5, 10, 90), stats.beta(2, 5, 10, 80)),
    (dcopt.Poisson(6), stats.poisson(6)),
    (dcopt.Poisson(0.02), stats.poisson(0.02)),
    (dcopt.NegativeBinomial(9, 6), stats.nbinom(3, 0.25)),
    (dcopt.Samples([5, 1, 2, 9], [1, 2, 5, 0]), stats.rv_discrete(values=([1, 2, 5], [0.25, 0.625, 0.125]))()),
    (dcopt.Samples([4, 1, 4, 7]), stats.rv_discrete(values=([1, 4, 7], [0.25, 0.5, 0.25]))()),
    (stats.weibull_min(1.5, scale=40), stats.weibull_min(1.5, scale=40)),
    (stats.pareto(3, scale=10), stats.pareto(3, scale=10)),
    (stats.laplace(40, 5), stats.laplace(40, 5)),
    (stats.binom(30, 0.4, loc=2), stats.binom(30, 0.4, loc=2)),
]
CHANCES = np.array([0.001, 0.1, 0.37, 0.5001, 0.9, 0.9999])


def model_of(*demands):
    keys = {"price": 2, "cost": 1, "unmet": "lost"}
    return dcopt.build(discount=0, channels={f"c{at}": keys | {"base_demand": d} for at, d in enumerate(demands)})


def true_shortage(twin, z):
    if hasattr(twin.dist, "pmf"):
        values = np.arange(400)
        return np.maximum(values - z, 0) @ twin.pmf(values)
    low, high = twin.support()
    start = min(max(z, low), high)
    middle = max(start, twin.median())  # where the Laplace density has its kink
    return max(low - z, 0) + integrate.quad(twin.sf, start, middle)[0] + integrate.quad(twin.sf, middle, high)[0]


@pytest.mark.parametrize(("given", "twin"), CASES)
def test_each_distribution_agrees_with_scipy(given, twin):
    demand = model_of(given).demand
    points = np.concatenate([twin.ppf(CHANCES), twin.ppf(CHANCES) + 0.4, [-5, 0, twin.ppf(0.9999) + 50]])
    assert demand.mean.item() == pytest.approx(twin.mean())
    assert demand.sd.item() == pytest.approx(twin.std())
    assert demand.quantile(CHANCES[:, None, None]).ravel() == pytest.approx(twin.ppf(CHANCES))
    assert demand.cdf(points[:, None, None]).ravel() == pytest.approx(twin.cdf(points), abs=1e-12)
    expected = [true_shortage(twin, z) for z in points]
    assert demand.shortage(points[:, None, None]).ravel() == pytest.approx(expected, abs=1e-6)


def test_mixed_families_keep_their_places():
    demand, order = model_of(*(given for given, _ in CASES)).demand, np.array([11, 0, 8, 12, 0, 14])
    medians = np.array([twin.ppf(0.6) for _, twin in CASES])
    assert demand.quantile(0.6)[0] == pytest.approx(medians)
    assert demand.take(order).quantile(0.6) == pytest.approx(medians[order])


def test_a_formula_can_read_the_parameters_of_mixed_families():
    weighted = dcopt.Samples([5, 1, 2], [1, 2, 5])
    kinds = dcopt.Beta(2, 5, 10, 90), dcopt.Poisson(6), weighted, dcopt.Samples([7]), stats.gamma(4, scale=5)
    demand = model_of(*kinds).with_values({"season": [2, 1]}).demand
    assert demand.distribution.tolist() == [["beta", "poisson", "samples", "samples", "scipy"]]
    assert demand.sd[0] == pytest.approx([2 * stats.beta.std(2, 5, 10, 80), 12**0.5, 2 * 1.359375**0.5, 0, 20])
    given = {key: np.nan_to_num(each[0], nan=-1).tolist() for key, each in demand.parameters.items()}
    assert (given["alpha"], given["high"]) == ([2, -1, -1, -1, -1], [180, -1, -1, -1, -1])
    assert (given["mean"][1], given["a"][4], given["scale"][4]) == (12, 4, 10)
    assert (given["values"][2:4], given["weights"][2]) == ([[2, 4, 10], [14, -1, -1]], [2, 5, 1])
    assert demand.with_parameters(demand.parameters).shortage(9) == pytest.approx(demand.shortage(9))


def test_quantiles_have_an_sd_too():
    assert model_of(dcopt.Quantiles([0, 0.5, 1], [0, 10, 40])).demand.sd.item() == pytest.approx(
        stats.rv_histogram(([1, 1], [0, 10, 40]), density=False).std(), rel=1e-5
    )


@pytest.mark.skipif(not hasattr(stats, "Normal"), reason="this SciPy has no random-variable classes")
def test_scipy_random_variables_work_too():
    levels = dcopt.solve(model_of(stats.Normal(mu=50, sigma=8)), solver="highs").levels
    assert levels.item() == pytest.approx(50, abs=0.01)


@pytest.mark.parametrize("given", [dcopt.Normal(7, 0), dcopt.Uniform(7, 7), dcopt.Gamma(7, 0), dcopt.Samples([7])])
def test_demand_with_no_spread_is_met_exactly(given):
    plan = dcopt.solve(model_of(given))
    assert (plan.levels.item(), plan.profit, plan.service_level.item()) == (7, 7, 1)


@pytest.mark.parametrize(
    ("given", "cause"),
    [(stats.cauchy(), "finite mean"), (stats.gamma, "needs its parameters"), (stats.zipf(2.5), "values at most")],
)
def test_unusable_scipy_distributions_are_refused(given, cause):
    with pytest.raises(dcopt.InputError, match=cause):
        model_of(given)


def test_stratified_samples_take_one_value_from_each_slice_in_independent_orders():
    scenarios = dcopt.sample(model_of(dcopt.Uniform(0, 500), dcopt.Uniform(0, 500)), 500, seed=3)[0]
    assert np.array_equal(np.sort(scenarios).astype(int), [np.arange(500)] * 2)
    assert abs(np.corrcoef(scenarios)[0, 1]) < 0.15


def test_a_seed_fixes_the_scenarios():
    model = dcopt.paper_model()
    assert np.array_equal(dcopt.sample(model, 50), dcopt.sample(model, 50, seed=0))
    assert not np.array_equal(dcopt.sample(model, 50), dcopt.sample(model, 50, seed=1))
    given = dcopt.solve(model, scenarios=dcopt.sample(model, 50, seed=4, sampling="random"))
    assert given.objective == dcopt.solve(model, samples=50, seed=4, sampling="random").objective
