"""A planner's round: today's counts, the order list, an explanation, an override, and orders to send."""

import csv
import itertools
import pickle
import shutil
from pathlib import Path

import numpy as np
import pytest
from differential import sharing
from scipy import stats
from support import MODELS

import dcopt
from dcopt.cli import main


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    shutil.copytree(MODELS, tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)

    def command(line, code=0):
        assert main(line.split()) == code, capsys.readouterr().err
        return "".join(capsys.readouterr())

    return command


def lines(path):
    with Path(path).open(encoding="utf-8-sig", newline="") as file:
        return list(csv.DictReader(file))


def shop(**keys):
    items = {"item": ["a", "b", "c"], "mean": [9, 5, 2], "on_hand": [3, 0, 1], "cost": [4, 5, 6]}
    channel = {"price": 10, "holding": 0.3, "unmet": "lost", "case_pack": 4, "base_demand": {"distribution": "poisson"}}
    return dcopt.build(discount=1, items=items, channels={"s": channel | keys})


@pytest.mark.parametrize("solver", ["native", "highs"])
def test_the_rest_is_planned_round_an_override(solver):
    model = shop().with_constraints(cash=dcopt.Budget(max=110, on="orders"))
    plan = dcopt.solve(model, overrides={("c", "s"): 8}, solver=solver)
    others = (
        dcopt.evaluate(model, np.add(model.on_hand[:, 0], [*each, 8]))
        for each in itertools.product(range(0, 16, 4), repeat=2)
    )
    best = max((each for each in others if not each.broken), key=lambda each: each.profit)
    assert plan.orders == pytest.approx(best.orders)
    assert plan.override_cost == pytest.approx(best.regret)


@pytest.mark.parametrize(
    ("keys", "order", "message"),
    [
        ({}, 10, "no whole number of packs. The nearest that work are 8 and 12"),
        ({"min_order": 12}, 4, "below the minimum order. The nearest that work are 0 and 12"),
        ({"capacity": 20}, 24, "does not fit the capacity. The nearest that works is 16"),
        ({"next_order": 1}, 4, "cannot be placed today. The nearest that works is 0"),
        ({}, -4, "is negative. The nearest that works is 0"),
    ],
)
def test_an_override_that_cannot_be_ordered_is_refused_with_the_nearest(keys, order, message):
    with pytest.raises(dcopt.InputError, match=f"override of {order} for item 'a'.*{message}"):
        dcopt.solve(shop(**keys), overrides={("a", "s"): order})


def test_an_override_that_breaks_a_limit_is_refused_with_the_nearest():
    model = shop().with_constraints(cash=dcopt.Budget(max=110, on="orders"))
    with pytest.raises(dcopt.InfeasibleError, match=r"'c'.* cash \(max 110\), beside.*works is 12\.") as caught:
        dcopt.solve(model, overrides={("a", "s"): 8, ("c", "s"): 40})
    assert caught.value.conflict == ("cash",)
    with pytest.raises(dcopt.InfeasibleError, match=r"'b'.*works is 8\."):
        dcopt.solve(shop().with_constraints(promise=dcopt.ServiceLevel(min=0.9)), overrides={("b", "s"): 0})
    with pytest.raises(dcopt.InfeasibleError, match=r"what its warehouse has.*works is 3\."):
        dcopt.solve(dcopt.load(MODELS / "warehouse.toml"), overrides={("teapot", "station"): 9})


@pytest.mark.parametrize("order", [0, 12, 6000])
def test_an_override_holds_under_a_suppliers_terms(order):
    plan = dcopt.solve(dcopt.load(MODELS / "suppliers.toml"), overrides={("mug", "store"): order})
    assert (plan.orders[3, 0], plan.status) == (order, "optimal")
    assert plan.suppliers["Claymoor"].value == 0 or plan.suppliers["Claymoor"].value >= 700


def test_the_parts_of_a_plain_order_are_the_textbooks():
    keys = {
        "price": 0,
        "cost": 0,
        "holding": 1,
        "penalty": 9,
        "unmet": "backorder",
        "base_demand": dcopt.Normal(100, 20),
    }
    model = dcopt.build(
        discount=1, channels={"s": keys | {"lead_time": 3, "on_hand": 120, "on_order": [90, 95], "case_pack": 50}}
    )
    why = pickle.loads(pickle.dumps(dcopt.solve(model))).explain("item")
    safety = stats.norm.ppf(0.9) * 40
    expected = {"demand until the next order can arrive": 400, "stock now": -120, "due": -185, "safety stock": safety}
    assert dict(why.parts["s"]) == pytest.approx(expected | {"the pack": 150 - 95 - safety})

    def cost(level):
        return 10 * 40 * stats.norm.expect(lambda x: x - (level - 400) / 40, lb=(level - 400) / 40) + level - 400

    assert [(each.change, each.cost) for each in why.steps["s"]] == [
        (by, pytest.approx(cost(455 + by) - cost(455))) for by in (50, -50)
    ]


@pytest.mark.parametrize("seed", [1, 2, 3, 4, 6, 7, 8, 11])
def test_the_parts_add_up_in_untidy_shops(seed):
    model = sharing.drawn(seed)
    kept = {name: each if isinstance(each, dcopt.Budget) else None for name, each in model.constraints.items()}
    plan = dcopt.solve(model.with_constraints(**kept))
    for at, item in enumerate(model.items):
        sums = [sum(parts.values()) for parts in plan.explain(item).parts.values()]
        assert sums == pytest.approx(plan.orders[at], abs=1e-4)
    assert "your own program or options" not in plan.explain(model.items[0]).parts[model.channels[0]]


@pytest.mark.parametrize("name", ["suppliers", "warehouse", "web_shop"])
def test_the_printed_parts_add_up(name):
    plan = dcopt.solve(dcopt.load(MODELS / f"{name}.toml"))
    text = "\n\n".join(str(plan.explain(item)) for item in plan.model.items)
    tables = [block.splitlines()[2:] for block in text.split("\n\n") if block.startswith("part ")]
    assert len(tables) >= len(plan.model.items)
    for table in tables:
        *parts, order = (float(line.split()[-1].replace(",", "")) for line in table)
        assert sum(parts) == pytest.approx(order, abs=1e-9)


def test_a_step_names_the_fees_that_it_would_add_or_save():
    def steps(on_hand):
        channel = {"price": 10, "cost": 5, "holding": 0.3, "unmet": "lost", "base_demand": dcopt.Poisson(9)}
        channel |= {"supplier": "Acme", "setup_cost": 2, "case_pack": 40, "on_hand": on_hand}
        model = dcopt.build(discount=1, channels={"s": channel}, suppliers={"Acme": {"fee": 25}})
        return dcopt.solve(model).explain("item").steps["s"]

    (more,) = steps(90)
    assert more.fees == {"Acme's fee": 25, "the set-up cost": 2}
    assert "counting Acme's fee of 25.00 and the set-up cost of 2." in str(more)
    assert [each.fees for each in steps(0)] == [{}, {"Acme's fee": -25, "the set-up cost": -2}]


def test_a_gain_that_the_plan_leaves_names_what_may_hold_it():
    own = dcopt.solve(shop(case_pack=0), constraints=lambda part: [part.level.sum() <= 12])
    more, less = own.explain("a").steps["s"]
    assert (more.held_by, less.held_by) == ("your own constraints or options", None)
    assert "but your override may rule it out" in str(dcopt.solve(shop(), overrides={("a", "s"): 0}).explain("a"))


def test_an_item_is_found_by_its_title():
    items = {"item": ["K1", "K2", "K3", "pan"], "title": ["Mug", "Mug, blue", "Frying pan", "Blue lid"]}
    channel = {"price": 10, "cost": 5, "holding": 1, "unmet": "lost", "base_demand": dcopt.Poisson(9)}
    plan = dcopt.solve(dcopt.build(discount=1, items=items, channels={"s": channel}))
    assert [plan.explain(each).item for each in ("mug", "blue MUG", "frying", "pan")] == ["K1", "K2", "K3", "pan"]
    with pytest.raises(dcopt.InputError, match=r"K2 \(Mug, blue\), pan \(Blue lid\)"):
        plan.explain("blue")
    with pytest.raises(dcopt.InputError, match="no item 'cup'"):
        plan.explain("cup")


def test_an_explanation_leads_to_the_lists_demand_to_cover():
    plan = dcopt.solve(shop(stock_effect={"s": 0.02}))
    drawn = 0.02 * plan.levels[0, 0]
    assert plan.order_list().demand_to_cover[0] == pytest.approx(9 + drawn)
    assert f"adds {drawn:.2f} to demand, so the demand to cover is {9 + drawn:.2f}." in str(plan.explain("a"))


def test_the_list_marks_every_line_that_a_warning_concerns():
    listed = dcopt.solve(shop(case_pack=0, capacity=6.5, seen_max=6)).order_list()
    assert listed["check"].tolist() == ["a fraction of a unit; level never seen before"] * 2 + [""]
    assert listed[["due", "demand_to_cover", "lasts"]].to_numpy().tolist()[0] == [0, 9, 0.7]


def test_an_edited_list_comes_back_as_overrides_and_goes_out_to_suppliers(run):
    run("solve suppliers.toml --orders orders.csv")
    rows = lines("orders.csv")
    edits = {"mug": "96", "heater": "0"}
    with Path("edited.csv").open("w", newline="") as file:
        writer = csv.DictWriter(file, rows[0], delimiter=";")
        writer.writeheader()
        writer.writerows(row | {"override": edits.get(row["item"], "")} for row in rows)
    assert "With 2 overrides" in run(
        "solve suppliers.toml --overrides edited.csv --orders final.xlsx --purchase-orders out"
    )
    sent = {row["item"]: row for name in ("Brightwell", "Claymoor") for row in lines(f"out/{name}.csv")}
    assert (sent["mug"]["quantity"], sent["mug"]["value"], sent["mug"]["due"]) == ("96", "288", "2026-03-16")
    assert "heater" not in sent
    assert "your override" in run("explain suppliers.toml mug --overrides final.xlsx")
    assert "(feasible)" in run("evaluate suppliers.toml --levels final.xlsx")
    assert "the regret is 0 " in run("evaluate suppliers.toml --levels orders.csv")
    assert "also holds Claymoor.csv" in run(
        "solve suppliers.toml --set suppliers.Claymoor.next_order=1 --purchase-orders out"
    )


def test_a_suppliers_name_cannot_lead_a_file_out_of_its_folder(tmp_path):
    names = ["../../up", "a/b", "A\\B", "CON", "...", "=1+1", "", "x" * 400]
    items = {"item": [f"={at}" for at in range(len(names))], "supplier": names, "margin note": ["secret"] * len(names)}
    keys = {"price": 9, "cost": 5, "holding": 1, "unmet": "lost", "base_demand": dcopt.Poisson(5)}
    paths = dcopt.write_purchase_orders(
        dcopt.solve(dcopt.build(discount=1, items=items, channels={"s": keys})), tmp_path / "out"
    )
    assert sorted(paths) == sorted(tmp_path.rglob("*.csv")) == sorted((tmp_path / "out").iterdir())
    assert {each.stem for each in paths} == {"up", "a b", "A B 2", "CON_", "supplier", "1 1", "no supplier", "x" * 60}
    assert not any(cell.startswith("=") or cell == "secret" for path in paths for cell in lines(path)[0].values())


def test_todays_counts_replace_the_models(run, tmp_path):
    counts = "Date,SKU,Stock\n2026-03-01,kettle,70\n2026-02-20,kettle,1\n2026-02-20,mug,-2\n2026-03-01,spoon,3\n"
    (tmp_path / "counts.csv").write_text(counts)
    shown = run("solve suppliers.toml --stock counts.csv --columns item=SKU --orders orders.csv")
    stock = {row["item"]: row["on_hand"] for row in lines("orders.csv")}
    assert (stock["kettle"], stock["mug"], stock["plate"]) == ("70", "0", "22")
    for words in (
        "no item 'spoon'",
        "as old as 2026-02-20",
        "is negative",
        "no count for item 'toaster'",
        "counted twice",
    ):
        assert words in shown
    (tmp_path / "counts.csv").write_text("item,on_hand\nkettle,1\nkettle,2\n")
    assert "row 3, column 'on_hand'" in run("solve suppliers.toml --stock counts.csv", 2)


def test_an_effect_that_only_a_capacity_stops_is_still_named():
    shelf = {
        "price": 10,
        "cost": 6,
        "holding": 0.1,
        "unmet": "lost",
        "base_demand": dcopt.Normal(20, 4),
        "capacity": 90,
    }
    plain = dcopt.solve(dcopt.build(discount=1, channels={"store": shelf})).orders[0, 0]
    plan = dcopt.solve(dcopt.build(discount=1, channels={"store": shelf | {"stock_effect": {"store": 0.2}}}))
    assert plan.explain("item").parts["store"]["what stock on show adds"] == pytest.approx(90 - plain)
