"""A model whose demand is joint scenarios, against direct counts over them."""

import itertools
import pickle

import numpy as np
import pandas as pd
import pyarrow
import pytest

import dcopt
from dcopt import InputError, NotApplicableError

ITEMS, CHANNELS, N = ["tea", "007", "jam"], ["store", "online"], 40


def shop(**changes):
    """Three items, of which jam is not sold online, with a placeholder for demand that must play no part."""
    table = {
        "item": ["tea", "tea", "007", "007", "jam"],
        "channel": ["store", "online", "store", "online", "store"],
        "price": [10, 9, 30, 28, 4],
        "cost": [6, 5, 20, 19, 1],
        "on_hand": [3, -2, 0, 0, 1],
    }
    shared = {"holding": 0.5, "penalty": 2, "base_demand": dcopt.Normal(500, 1)} | changes
    channels = {
        "store": {"unmet": "lost", "stock_effect": {"store": 0.05, "online": -0.02}} | shared,
        "online": {"unmet": "backorder", "stock_effect": {"store": -0.03}} | shared,
    }
    return dcopt.build(discount=0.9, items=table, channels=channels)


def correlated(seed=0):
    rng = np.random.default_rng(seed)
    scenarios = 30 * rng.lognormal(0, 0.4, N) * rng.uniform(0.7, 1.3, (3, 2, N))
    scenarios[2, 1] = 0
    return scenarios


def counted(model, levels, scenarios):
    """Cash flows in each scenario, with leftovers and backlogs settled at cost a period later."""
    wanted = np.einsum("ijk,ik->ij", model.stock_effect, levels)[..., None] + scenarios
    price, cost, stock = model.price[..., None], model.cost[..., None], levels[..., None]
    short, left = np.maximum(wanted - stock, 0), np.maximum(stock - wanted, 0)
    later = cost * left + (price - cost) * short * model.backorder[..., None]
    cash = price * (wanted - short) - cost * stock + model.discount * later
    cash -= model.holding[..., None] * left + model.penalty[..., None] * short
    return wanted, short, cash.sum(axis=(0, 1))


def worst_mean(profits, share):
    return np.sort(profits)[: round(share * profits.size)].mean()


LIMITS = {
    "none": {},
    "promise": {"promise": dcopt.ServiceLevel(min=0.95)},
    "fill and budget": {"fill": dcopt.FillRate(min=0.83), "cash": dcopt.Budget(max=2000)},
    "risk": {"risk": dcopt.CVaR(min=400, tail=0.1)},
}


@pytest.mark.parametrize("options", [{}, {"method": "saa"}, {"solver": "highs"}], ids=str)
@pytest.mark.parametrize("pack", [0, 6])
@pytest.mark.parametrize("limits", LIMITS)
def test_every_figure_of_a_plan_is_a_count_over_the_scenarios(limits, pack, options):
    scenarios = correlated()
    model = shop(case_pack=pack).with_demand(scenarios).with_constraints(**LIMITS[limits])
    plan, on = dcopt.solve(model, **options), model.present
    wanted, short, profits = counted(model, plan.levels, scenarios)
    service, fill = np.mean(short < 1e-5, axis=2)[on], 1 - short.mean(axis=2)[on] / wanted.mean(axis=2)[on]
    assert (plan.profit, plan.objective) == pytest.approx([profits.mean()] * 2, rel=1e-12)
    assert plan.parts["penalties"] == pytest.approx(2 * short.mean(axis=2).sum())
    assert plan.service_level[on] == pytest.approx(service)
    assert plan.fill_rate[on] == pytest.approx(fill)
    assert plan.expected_demand == pytest.approx(wanted.mean(axis=2))
    values = {"promise": service.min(), "fill": fill.min(), "risk": worst_mean(profits, 0.1)}
    values["cash"] = np.sum(model.cost * plan.levels)
    for name, report in plan.constraints.items():
        assert report.value == pytest.approx(values[name])
        assert report.met
    assert pack or not plan.constraints or any(report.binding for report in plan.constraints.values())
    assert (plan.status, plan.warnings) == ("optimal", ())


def test_no_nearby_levels_earn_more_on_the_scenarios():
    scenarios, rng = correlated(1), np.random.default_rng(0)
    model = shop().with_demand(scenarios)
    plan = dcopt.solve(model)
    for step in rng.normal(0, 0.3, (200, 3, 2)) * model.present:
        assert counted(model, plan.levels + step, scenarios)[2].mean() <= plan.profit + 1e-9


def test_risk_follows_the_correlation():
    together, levels = correlated(), np.full((3, 2), 35.0) * shop().present
    apart, values = np.random.default_rng(0).permuted(together, axis=2), []
    for scenarios in (together, apart):
        model = shop().with_demand(scenarios).with_constraints(risk=dcopt.CVaR(min=-1e6, tail=0.25))
        values.append(dcopt.evaluate(model, levels, seed=len(values)).constraints["risk"].value)
        assert values[-1] == pytest.approx(worst_mean(counted(model, levels, scenarios)[2], 0.25))
    assert values[0] < 0.8 * values[1]


def test_both_plugins_and_compare_take_the_scenarios_unasked():
    cp, pyo = pytest.importorskip("cvxpy"), pytest.importorskip("pyomo.environ")
    model = shop().with_demand(scenarios := correlated()).with_constraints(**LIMITS["risk"])
    part, whole = dcopt.cvxpy.formulate(model.with_constraints(risk=None)), pyo.ConcreteModel()
    plan = dcopt.refine(cp.Problem(cp.Maximize(part.profit), part.constraints), part)
    assert part.scenario_profit.value == pytest.approx(counted(model, plan.levels, scenarios)[2], rel=1e-6)
    whole.stock = dcopt.pyomo.formulate(model.with_constraints(risk=None))
    whole.goal = pyo.Objective(expr=whole.stock.profit, sense=pyo.maximize)
    wanted = counted(model, dcopt.refine(whole, whole.stock).levels, scenarios)[0]
    assert [pyo.value(whole.stock.scenario_demand["007", "online", k]) for k in range(N)] == pytest.approx(wanted[1, 1])
    compared = dcopt.compare(model)
    assert (compared.passed, compared.warnings) == (True, ())
    assert compared.sampling_error["profit_lost"] == pytest.approx(0, abs=1e-3)


def test_samples_are_whole_scenarios():
    scenarios = correlated()
    model = shop().with_demand(scenarios)
    assert np.array_equal(dcopt.sample(model, N, seed=3), scenarios)
    for n, sampling in itertools.product((7, 100), ("stratified", "random")):
        drawn = dcopt.sample(model, n, sampling=sampling)
        same = np.all(drawn[..., None] == scenarios[:, :, None, :], axis=(0, 1))
        assert np.all(same.sum(axis=1) == 1)
        assert sampling == "random" or np.ptp(same.sum(axis=0)) == 1


def test_the_simulator_draws_whole_scenarios():
    scenarios = correlated()
    model = shop(on_hand=0).with_demand(scenarios)
    levels = dcopt.solve(model).levels
    play = dcopt.simulate(model, levels, periods=1, paths=2000).plays["levels"]
    profits = counted(model, levels, scenarios)[2] + np.sum(model.cost * model.on_hand)
    assert np.unique(play.profits.round(6)) == pytest.approx(np.sort(profits))


def test_the_model_keeps_its_own_copy():
    scenarios = correlated()
    model = pickle.loads(pickle.dumps(shop().with_demand(scenarios)))
    kept = shop().with_demand(scenarios)
    scenarios[:] = 0
    assert np.array_equal(dcopt.sample(model, N), correlated())
    assert np.array_equal(dcopt.sample(kept, N), correlated())


def test_a_season_is_not_counted_twice():
    scenarios = correlated()
    model = shop(season=[2, 1, 3]).with_demand(scenarios)
    assert np.array_equal(dcopt.sample(model, N), scenarios)
    assert dcopt.sample(model.in_period(3), N) == pytest.approx(1.5 * scenarios)
    with pytest.raises(InputError, match=r"season of item 'tea' in channel 'store' .* starts at 0"):
        shop(season=[0, 1]).with_demand(scenarios)


@pytest.mark.parametrize("second", [[10, 20, 45], [45, 20, 10]])
def test_a_lead_time_follows_the_correlation(second):
    """Every run of three periods is played out."""
    scenarios, effects = np.array([[[8.0, 22, 50], second]]), np.array([[0.1, -0.15], [-0.1, 0]])
    keys = {"price": 10, "cost": 6, "holding": 1, "unmet": "lost", "base_demand": dcopt.Poisson(1), "lead_time": 2}
    keys |= {"on_hand": 50, "on_order": [30]}
    channels = {
        name: keys | {"stock_effect": dict(zip("ab", effects[at], strict=True))} for at, name in enumerate("ab")
    }
    model = dcopt.build(discount=0.9, channels=channels).with_demand(scenarios)
    plan = dcopt.solve(model.with_constraints(risk=dcopt.CVaR(min=-1e6, tail=1 / 3)))
    stocks, profits = [], []
    for path in itertools.product(scenarios[0].T, repeat=2):
        stock = np.full(2, 50.0)
        for demand, arriving in zip(path, (30, 0), strict=True):
            stock = np.maximum(stock - effects @ stock - demand, 0) + arriving
        stocks.append(stock)
        profits += list(counted(model, stock + plan.orders, scenarios)[2])
    assert plan.projected[0] == pytest.approx(np.mean(stocks, axis=0), rel=1e-3)
    assert plan.profit == pytest.approx(np.mean(profits), rel=5e-3)
    assert plan.constraints["risk"].value == pytest.approx(worst_mean(np.array(profits), 1 / 3), abs=3)
    assert not any("scenarios" in warning for warning in plan.warnings)


def test_the_recursion_refuses_only_where_correlation_matters():
    scenarios = 10 * correlated()[:1]
    tied = dcopt.paper_model().with_demand(scenarios)
    with pytest.raises(NotApplicableError, match="joint scenarios together with a stock effect between channels"):
        dcopt.solve(tied, horizon=3)
    assert dcopt.policy(tied).target == pytest.approx(dcopt.solve(tied).levels[0], rel=0.01)

    free = dcopt.paper_model(b1=0, a2=0, x1=900).with_demand(scenarios)
    with pytest.raises(NotApplicableError, match="joint scenarios together with the constraint 'room'"):
        dcopt.solve(free.with_constraints(room=dcopt.Linear(weights={"store": 1, "online": 1}, max=1500)), horizon=3)
    played = dcopt.simulate(free, periods=3, paths=20_000, confidence=0.999)
    assert played.interval[0] < dcopt.solve(free, horizon=3).value < played.interval[1]

    keys = {"price": 10, "cost": 6, "unmet": "lost", "base_demand": dcopt.Samples(scenarios[0, 0])}
    lone = dcopt.build(discount=0.9, channels={"shop": keys})
    assert dcopt.solve(lone.with_demand(scenarios[:, :1]), horizon=2).value == dcopt.solve(lone, horizon=2).value


def long_table():
    index = pd.MultiIndex.from_product([ITEMS, CHANNELS, range(N)], names=["item", "channel", "scenario"])
    return pd.DataFrame({"demand": correlated().ravel()}, index).iloc[:-N].reset_index()


def by_row():
    return long_table().pivot(index=["item", "channel"], columns="scenario", values="demand")


FORMS = {
    "long": long_table,
    "shuffled": lambda: long_table().sort_values(["scenario", "demand"]),
    "other words": lambda: long_table().set_axis(["Item", "Channel", "Sample ID", "AutoETS"], axis=1),
    "more columns": lambda: long_table().assign(week="2026-01", probability=1 / N),
    "indexed": lambda: long_table().set_index(["scenario", "channel", "item"]),
    "series": lambda: long_table().set_index(["item", "channel", "scenario"])["demand"],
    "mapping": lambda: long_table().to_dict("list"),
    "polars": lambda: pytest.importorskip("polars").DataFrame(long_table().to_dict("list")),
    "arrow": lambda: pyarrow.table(long_table().to_dict("list")),
    "a column a scenario": by_row,
    "named columns": lambda: by_row().add_prefix("draw_").reset_index(),
    "unnamed index": lambda: by_row().rename_axis([None, None]),
    "a row a scenario": lambda: by_row().T,
    "channel first": lambda: by_row().T.swaplevel(axis=1),
    "a column a channel": lambda: long_table().pivot(index=["item", "scenario"], columns="channel", values="demand"),
    "a column an item": lambda: long_table().pivot(index=["channel", "scenario"], columns="item", values="demand"),
}


@pytest.mark.parametrize("form", FORMS)
def test_tables_are_matched_by_label(form):
    assert np.array_equal(dcopt.sample(shop().with_demand(FORMS[form]()), N), correlated())


def test_one_item_or_one_channel_needs_no_column_for_it():
    scenarios, paper = correlated(), dcopt.paper_model()
    wide = pd.DataFrame({"Online": scenarios[0, 1], "store": scenarios[0, 0]})
    for table in (wide, wide.T, wide.melt(var_name="channel", ignore_index=False).rename_axis("scenario")):
        assert np.array_equal(dcopt.sample(paper.with_demand(table), N), scenarios[:1])
    keys = {"price": 10, "cost": 6, "unmet": "lost", "base_demand": dcopt.Poisson(3)}
    lone = dcopt.build(discount=0.9, channels={"shop": keys}, items={"item": [1, 20, 3], "channel": ["shop"] * 3})
    wide = pd.DataFrame(scenarios[::-1, 0].T, columns=[3, 20, 1])
    for table in (wide, wide.T.rename_axis("item"), wide.T.add_prefix("s")):
        assert np.array_equal(dcopt.sample(lone.with_demand(table), N), scenarios[:, :1])
    with pytest.raises(InputError, match="has no column 'item'"):
        lone.with_demand(pd.DataFrame({"scenario": [5], "demand": [2]}))
    single = dcopt.build(discount=0.9, channels={"shop": keys}).with_demand(pd.DataFrame({"demand": [4, 1, 9]}))
    assert dcopt.sample(single, 3).tolist() == [[[4, 1, 9]]]


def with_cell(row, column, value):
    table = long_table().astype(object)
    table.loc[row - 1, column] = value
    return table


@pytest.mark.parametrize(
    ("given", "message"),
    [
        (lambda: with_cell(3, "item", "tae"), "row 3, column 'item': the model has no item 'tae'. Did you mean 'tea'"),
        (lambda: with_cell(5, "channel", "web"), "row 5, column 'channel': the model has no channel 'web'"),
        (lambda: with_cell(7, "scenario", 99), "row 7: .* '99' is missing for item 'tea' in channel 'online'"),
        (lambda: with_cell(7, "scenario", 0), "row 7, .* has the scenario '0' already, in row 1"),
        (lambda: with_cell(9, "demand", None), "row 9, column 'demand': .* missing or not a finite"),
        (lambda: with_cell(9, "demand", "lots"), "row 9, column 'demand': 'lots' is not a number"),
        (lambda: with_cell(200, "channel", "online"), "row 200, .* does not stock item 'jam' in channel 'online'"),
        (lambda: long_table()[N:], "no scenarios for item 'tea' in channel 'store'"),
        (lambda: long_table().drop(index=50), "scenario '10' is missing for item 'tea' in channel 'online'"),
        (lambda: long_table().drop(columns="scenario"), "no column 'scenario'"),
        (lambda: long_table().drop(columns="channel"), "no column 'channel'"),
        (lambda: long_table().assign(weight=range(5 * N)), "the column 'weight' varies"),
        (lambda: long_table()[:0], "has no rows"),
        (lambda: by_row().assign(mean=1), "not just numbered scenarios"),
        (lambda: by_row()[[10, 20, 30]].add_prefix("q"), "are quantiles, not scenarios"),
        (lambda: correlated()[:2], r"shaped \(items, channels, n\) = \(3, 2, n\)"),
        (lambda: correlated() * [[[1], [np.nan]]], "item 'tea' in channel 'online' is not a finite"),
    ],
)
def test_scenarios_that_do_not_fit_are_refused(given, message):
    with pytest.raises(InputError, match=message):
        shop().with_demand(given())
