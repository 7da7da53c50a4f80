from dataclasses import replace

import numpy as np
import pytest
from support import MODELS, VARIANTS, reference

import dcopt

FORMULAS = '''
import numpy as np
import dcopt

def formula(model, cross=True, gamma_in_k1=True):
    """Equations (16) to (19), written from the paper."""
    print("a formula may print")
    (a1, b1), (a2, b2) = np.abs(model.stock_effect[0])
    b1, a2 = (b1, a2) if cross else (0, 0)
    (r1, r2), (c1, c2), (h1, h2), (l1, l2) = model.price[0], model.cost[0], model.holding[0], model.penalty[0]
    g, delta = model.discount, (1 - a1) * (1 - b2) - a2 * b1
    k1, k2 = r1 + l1 + h1 - (g if gamma_in_k1 else 1) * c1, (1 - g) * r2 + l2 + h2
    s1 = (l1 + ((r1 - c1) * (1 - b2) - (r2 - c2) * a2) / delta) / k1
    s2 = (l2 - g * (r2 - c2) + ((r2 - c2) * (1 - a1) - (r1 - c1) * b1) / delta) / k2
    if not (0 < s1 < 1 and 0 < s2 < 1):
        raise dcopt.NotApplicableError("a ratio leaves (0, 1)")
    q1, q2 = model.demand.quantile([s1, s2])[0]
    return np.array([(1 - b2) * q1 - b1 * q2, (1 - a1) * q2 - a2 * q1]) / delta

def within(model, levels):
    return levels if (levels <= model.capacity[0]).all() else None

right = lambda model: within(model, formula(model))
clipped = lambda model: np.minimum(formula(model), model.capacity[0])
no_cross = lambda model: within(model, formula(model, cross=False))
no_gamma = lambda model: within(model, formula(model, gamma_in_k1=False))
'''


@pytest.mark.parametrize(("store", "online"), VARIANTS)
def test_the_closed_form_passes_in_every_variant(store, online):
    result = dcopt.validate(dcopt.paper_model(unmet1=store, unmet2=online), draws=24)
    assert result.passed
    assert result.counts["agreed"] >= 6
    assert "a capacity binds" in {trial.reason for trial in result.trials}


@pytest.mark.parametrize("name", ["right", "clipped", "no_cross", "no_gamma"])
def test_wrong_formulas_are_caught_with_a_counterexample(name, run, file, tmp_path):
    formula, saved = f"{file('formulas.py', FORMULAS)}:{name}", tmp_path / "worst.toml"
    done = run(
        "validate",
        MODELS / "paper.toml",
        "--formula",
        formula,
        "--draws",
        24,
        "--counterexample",
        saved,
        "--format",
        "json",
    )
    assert (done.code, done.json["passed"], saved.exists()) == (
        (0, True, False) if name == "right" else (1, False, True)
    )
    if name != "right":
        worst = done.json["counterexample"]
        again = dcopt.evaluate(dcopt.load(saved), {row["channel"]: row["level"] for row in worst["rows"]})
        assert again.regret == pytest.approx(worst["regret"], rel=1e-4)
        assert again.regret > 1


@pytest.mark.parametrize(
    ("formula", "outcome"),
    [
        (lambda model: 1 / 0, "raised"),
        (lambda model: exit(0), "raised"),
        (lambda model: [np.nan, 1], "invalid"),
        (lambda model: [1, 2, 3], "invalid"),
        (lambda model: "many", "invalid"),
        (lambda model: model.capacity + 1, "infeasible"),
        (lambda model: None, "declined"),
    ],
)
def test_a_misbehaving_formula_is_reported(formula, outcome):
    result = dcopt.validate(dcopt.paper_model(), formula, draws=3)
    assert result.counts[outcome] == 3
    assert not result.passed
    assert outcome in repr(result)


def test_stated_ranges_vary_those_numbers_alone():
    result = dcopt.validate(dcopt.paper_model(), ranges={"a1": (0.1, 0.15), "online.price": (30, 31)}, draws=5)
    prices = np.array([trial.model.price[0] for trial in result.trials])
    assert set(prices[:, 0]) == {36}
    assert 30 <= prices[:, 1].min() < prices[:, 1].max() <= 31


def test_catalogues_can_be_validated():
    model = replace(dcopt.load(MODELS / "catalogue.toml"), constraints={})
    assert dcopt.validate(model, lambda each: dcopt.solve(each).levels, draws=3).counts["agreed"] == 3


def test_evaluation_names_what_is_broken():
    result = dcopt.evaluate(reference("budget"), {"store": 1100, "online": 300})
    assert result.broken == (
        "The level 1,100 of channel 'store' is above the capacity of 1,000.",
        "cash (max 15,000) is broken by 11,800.",
    )
    assert result.regret == pytest.approx(9516.6666 - result.profit, abs=1e-3)
    with pytest.raises(dcopt.InputError, match="channel 'online' is missing"):
        dcopt.evaluate(reference("budget"), {"store": 1})


def test_the_heuristic_matches_the_reference():
    result = dcopt.heuristic(dcopt.paper_model())
    assert result.levels[0] == pytest.approx([475, 372.997], abs=1e-3)
    assert (result.profit, result.regret) == pytest.approx((9565.866, 10307.7345 - 9565.866), abs=1e-3)


@pytest.mark.parametrize("sampling", ["random", "stratified"])
def test_the_gap_bound_covers_the_true_gap(sampling):
    model, options = dcopt.paper_model(), {"samples": 50, "confidence": 0.95, "replications": 10, "sampling": sampling}
    plans = [dcopt.solve(model, seed=seed, **options) for seed in range(300)]
    gaps, bounds = np.array([(10307.7345 - plan.profit, plan.gap_bound.bound) for plan in plans]).T
    assert np.mean(gaps <= bounds) >= 0.93  # 95%, less one and a half standard errors
    assert bounds.mean() < 5 * gaps.mean()


def test_comparison_keeps_sampling_error_apart_from_solver_error():
    result = dcopt.compare(dcopt.paper_model(), samples=20, sampling="random")
    first, *others = result.rows
    assert (first["method"], first["distance"]) == ("closed-form", 0)
    assert result.passed
    assert result.sampling_error["profit_lost"] > 1
    assert {("clarabel", "cvxpy"), ("highs", "cvxpy"), ("highs", "pyomo")} <= {
        (r["solver"], r["backend"]) for r in others
    }
    assert max(row["solver_error"] for row in others) < 1e-8
    worse = replace(result.plans[0], objective=result.plans[0].objective - 1)
    assert not replace(result, plans=(*result.plans, worse)).passed


def test_stratified_sampling_converges_faster():
    lost = {
        (r["sampling"], r["samples"]): r["profit_lost"]
        for r in dcopt.convergence(dcopt.paper_model(), sizes=[30, 1000]).rows
    }
    assert lost["stratified", 1000] < lost["random", 1000] / 10 < lost["random", 30] / 100


def test_a_sweep_goes_on_past_infeasible_values():
    rows = dcopt.sweep(reference("space_and_promise"), "constraints.space.max", [100, 1150, 5000]).rows
    assert [row["status"] for row in rows] == ["infeasible", "optimal", "optimal"]
    assert (rows[1]["profit"], rows[1]["shadow_price_space"]) == pytest.approx((9855.5488, 6.611), abs=1e-3)
    assert rows[2]["shadow_price_space"] == 0


def test_variants_match_the_reference():
    rows = dcopt.variants(dcopt.paper_model(l2=27, x2=-40)).rows
    assert (rows[0]["value"], rows[0]["profit"]) == ("store lost, online lost", pytest.approx(10298.4598))
    assert dcopt.variants(dcopt.paper_model(l1=27)).rows[3]["profit"] == pytest.approx(10310.1854)


def test_an_uncapacitated_formula_passes_without_added_capacities(file, run):
    source = """
def mine(m):
    b = m.stock_effect[0, 0, 0]
    return m.demand.quantile((m.price - m.cost) / ((1 - b) * (m.price + m.holding))) / (1 - b)
"""
    shop = {"price": 10, "cost": 6, "holding": 0.5, "unmet": "lost", "stock_effect": {"s": 0.1}}
    model = dcopt.build(discount=0, channels={"s": shop | {"base_demand": dcopt.Normal(100, 20)}})
    exec(source, names := {})
    options = {"draws": 6, "ranges": {"s.price": (8, 12)}}
    assert dcopt.validate(model, names["mine"], add_capacities=False, **options).counts["agreed"] == 6

    result = dcopt.validate(model, names["mine"], **options)
    [_, capped] = result.to_dict()["reasons"]
    assert (capped["draws"], capped["reason"]) == (2, f"e.g. {result.trials[2].reason}")
    assert "#" not in str(result)

    dcopt.save(model, path := file("model.toml", ""))
    words = ("validate", path, "--formula", f"{file('f.py', source)}:mine", "--draws", 3, "--range", "s.price=8:12")
    assert (run(*words).code, run(*words, "--no-added-capacities").code) == (1, 0)


def test_a_lead_time_changes_nothing_in_how_plans_are_judged():
    model = dcopt.paper_model().with_values({"store.lead_time": 2, "online.lead_time": 2})
    assert dcopt.validate(model, lambda drawn: dcopt.solve(drawn).levels, draws=3).passed
    plan = dcopt.solve(model, samples=300, confidence=0.95, replications=5)
    assert 0 < plan.gap_bound.bound < 0.005 * plan.profit
    comparison = dcopt.compare(model, samples=300)
    assert comparison.passed
    assert 0 < comparison.sampling_error["profit_lost"] < 0.005 * plan.profit


def test_draws_vary_a_models_own_scenarios():
    model = dcopt.paper_model().with_demand([[[200, 300, 400], [350, 250, 150]]])
    first, drawn = (trial.model.demand.scenarios for trial in dcopt.validate(model, draws=2).trials)
    assert np.all(np.ptp(drawn / first, axis=2) > 1e-3)
    assert np.array_equal(np.argsort(drawn), np.argsort(first))


def test_regret_against_a_plan_with_no_known_gap(monkeypatch):
    unproved = replace(dcopt.solve(dcopt.paper_model()), status="time_limit", gap=None)
    monkeypatch.setattr("dcopt.analysis.evaluation.optimise", lambda *_: unproved)
    assert "may be short of the optimum" in dcopt.evaluate(dcopt.paper_model(), [500, 300]).warnings[-1]


def test_a_formula_that_raises_is_told_where():
    def mistyped(model):
        return model.costs

    line = mistyped.__code__.co_firstlineno + 1
    reason = dcopt.validate(dcopt.paper_model(), mistyped, draws=1).counterexample.reason
    assert reason.endswith(f"(test_validation.py, line {line})")
