"""What a planner reads in the terminal."""

import re
from dataclasses import replace

import numpy as np
import pytest
from support import MODELS

import dcopt


def shop(discount=0.999, **keys):
    store = {"price": 10, "cost": 6, "holding": 0.2, "unmet": "lost", "base_demand": dcopt.Poisson(40)}
    top = {key: keys.pop(key) for key in ("items", "constraints") if key in keys}
    return dcopt.build(discount=discount, channels={"store": store | keys}, **top)


def items(count, **columns):
    return {"item": [f"i{at}" for at in range(count)], "channel": ["store"] * count, **columns}


def said(plan, words):
    return [warning for warning in plan.warnings if words in warning]


def test_whole_numbers_print_whole_beside_fractions():
    plan = dcopt.solve(shop(items=items(2, case_pack=[12, 0]), base_demand=dcopt.Uniform(23.5, 24), discount=0))
    first, second = (line.split()[3:5] for line in str(plan).splitlines()[4:6])
    assert (first, second) == (["24", "144.00"], ["23.70", "142.18"])
    assert "Cost of the orders: 286.18" in str(plan)


def test_the_route_is_explained_in_json_and_when_verbose_only(run):
    words, reason = ("solve", MODELS / "budget.toml"), "closed form does not apply"
    plain, verbose = run(*words), run(*words, "--verbose")
    assert reason not in plain.out + plain.err
    assert reason in verbose.out + verbose.err
    assert reason in run(*words, "--format", "json").json["notes"][0]
    assert "rounded up" in run("solve", MODELS / "lead_time.toml").out


def test_fractions_of_counted_goods_say_how_to_get_whole_units():
    cash = {"cash": dcopt.Budget(max=100)}
    assert said(dcopt.solve(shop(constraints=cash)), "case_pack = 1")
    assert said(dcopt.solve(shop(lead_time=2, on_hand=100.5)), "case_pack = 1")
    assert "case_pack" not in str(dcopt.solve(shop(lead_time=2, on_hand=100.5, case_pack=1)))
    assert "case_pack" not in str(dcopt.solve(shop()))
    assert not dcopt.solve(shop(base_demand=dcopt.Samples([1.5, 2.25, 7.75]))).warnings
    continuous = dcopt.solve(shop(items=items(2), base_demand=dcopt.Gamma(40, 9)))
    assert (continuous.warnings, str(continuous).count("case_pack = 1")) == ((), 1)


def test_low_service_from_a_cheap_shortage_names_the_penalty():
    plan = dcopt.solve(shop(unmet="backorder"))
    assert plan.service_level[0, 0] < 0.05
    assert said(plan, "Set penalty")
    for other in (
        shop(unmet="backorder", penalty=2),
        shop(constraints={"cash": dcopt.Budget(max=60)}),
        shop(unmet="backorder", constraints={"promise": dcopt.ServiceLevel(min=0.9)}),
        shop(discount=0, cost=8),  # a perishable, whose leftovers are dear
    ):
        assert not said(dcopt.solve(other), "penalty")


def test_warnings_come_most_serious_first_each_once_with_their_items():
    model = shop(items=items(5, unmet=["backorder"] * 3 + ["lost"] * 2), base_demand=dcopt.Normal(40, 14))
    rows = np.arange(5)[:, None]
    model = replace(model, warnings=("A row was skipped.",) * 2, doubts={"few": rows == 0, "many": rows > 0})
    expected = ["skipped", r"\(3 items in all\).*penalty", r"\(4 items in all\), many", "few", "negative"]
    for warning, pattern in zip(dcopt.solve(model).warnings, expected, strict=True):
        assert re.search(pattern, warning)


def test_hundreds_of_limits_show_the_tightest_and_each_constraint():
    table = items(200, supplier=[f"s{at}" for at in range(200)], price=np.linspace(7, 30, 200))
    limits = {"credit": dcopt.Budget(by="supplier", max=120), "cash": dcopt.Budget(max=1e6)}
    plan = dcopt.solve(shop(items=table, constraints=limits))
    assert re.findall(r"^credit\[s(\d+)]", str(plan), re.MULTILINE) == [str(at) for at in range(199, 188, -1)]
    assert re.search(r"^cash .* slack", str(plan), re.MULTILINE)
    assert "Of the other 189, 189 bind." in str(plan)
    assert re.search(r"\(191 others\) +191 +3,820 +22,920\n", str(plan))
    assert plan.order_cost == pytest.approx(24_000)


def test_a_sweep_prints_one_column_for_many_groups():
    caps = {"cap": dcopt.Linear(by="item", max=10)}
    model = shop(items=items(5, mean=[5, 5, 40, 40, 80]), constraints=caps)
    swept = dcopt.sweep(model, "constraints.cap.max", [-1, 20, 70, 200])
    assert re.findall(r"(\d) of 5", repr(swept)) == ["3", "1", "0"]
    assert "shadow price" not in repr(swept)
    assert swept.rows[1]["shadow_price_cap[i4]"] > 0
