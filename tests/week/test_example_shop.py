"""The example shop: what a fit finds in it, and four weeks of planning it with commands alone."""

import csv
import re
from collections import Counter
from datetime import date, timedelta
from pathlib import Path

import numpy as np
import pytest

import dcopt
from dcopt.files.shop import _PRODUCTS, _SUPPLIERS

FIT = "fit sales.csv --stock stock.csv --stock-at end --model prices.toml --output model.toml"


@pytest.fixture
def command(run, tmp_path, monkeypatch):
    """Run a command in a new example shop, and give its JSON."""
    monkeypatch.chdir(tmp_path)
    assert run("example", "shop", "--output", ".").code == 0

    def command(line):
        done = run(*line.split(), "--format", "json")
        assert done.code == 0, done.err
        return done.json

    return command


def read(path):
    with Path(path).open(encoding="utf-8-sig", newline="") as file:
        return list(csv.DictReader(file))


def write(path, rows):
    with Path(path).open("w", encoding="utf-8", newline="") as file:
        writer = csv.DictWriter(file, list(rows[0]))
        writer.writeheader()
        writer.writerows(rows)


class Shop:
    """The shop itself, which knows of dcopt only the files that it exports and the orders that it gets."""

    def __init__(self):
        self.sales, self.counts, self.open = read("sales.csv"), read("stock.csv"), read("open_orders.csv")
        self.stock = Counter({(row["item"], row["channel"]): int(row["stock"]) for row in self.counts})  # the latest
        self.rng = np.random.default_rng(1)
        self.wanted = self.sold = 0

    def take(self, monday, lines):
        """Receive what is due, load the van, and book the purchases."""
        for row in self.open:
            self.stock[row["item"], "warehouse"] += int(row["quantity"]) * (row["due"] <= str(monday))
        self.open = [row for row in self.open if row["due"] > str(monday)]
        for line in lines:
            item, units = line["item"], int(line["quantity"])
            if "from" in line:
                self.stock[item, line["from"]] -= units
                self.stock[item, line["deliver_to"]] += units
            else:
                self.open.append({"item": item, "channel": line["deliver_to"], "quantity": units, "due": line["due"]})

    def trade(self, monday):
        for item, product in _PRODUCTS.items():
            shown = product.store + product.effect * self.stock[item, "store"]
            for channel, place, mean in (("store", "store", shown), ("online", "warehouse", product.online)):
                for day in range(7):
                    wanted = self.rng.poisson(mean / 7)
                    sold = min(wanted, self.stock[item, place])
                    self.stock[item, place] -= sold
                    self.wanted += wanted
                    self.sold += sold
                    line = {"date": f"{monday + timedelta(day)} 18:30", "item": item, "channel": channel, "sales": 1}
                    self.sales += [line] * sold

    def export(self, sunday):
        places = dict.fromkeys((row["item"], row["channel"]) for row in self.counts)
        self.counts += [
            {"date": sunday, "item": item, "channel": at, "stock": self.stock[item, at]} for item, at in places
        ]
        write("sales.csv", self.sales)
        write("stock.csv", self.counts)
        write("open_orders.csv", self.open)


def check_purchases(lines, week, monday):
    """Against the shop's own terms, not dcopt's reading of them."""
    values = Counter()
    for line in lines:
        product, units = _PRODUCTS[line["item"]], int(line["quantity"])
        terms = _SUPPLIERS[product.supplier]
        assert (line["supplier"], units % product.pack, week % terms.order_every) == (product.supplier, 0, 0)
        assert line["due"] == str(monday + timedelta(weeks=terms.lead_weeks))
        assert float(line["value"]) == pytest.approx(units * product.cost)
        values[product.supplier] += units * product.cost
    assert all(value >= (_SUPPLIERS[name].min_value or 0) - 1e-6 for name, value in values.items())
    assert values.total() <= 3000 + 1e-6
    return values


def test_four_weeks_from_exports_to_purchase_orders(command):
    shop, spent = Shop(), Counter()
    for week in range(4):
        monday = date(2026, 3, 2) + timedelta(weeks=week)
        assert command(FIT)["period"] == str(monday)
        plan = command(f"solve model.toml --orders orders.csv --purchase-orders {monday}")
        listed, folder = read("orders.csv"), str(monday)
        assert all(int(row["on_hand"]) == shop.stock[row["item"], row["channel"]] for row in listed)
        assert not any(row["override"] for row in listed)
        assert not [each for each in plan["warnings"] if "overdue" in each or "gets no order" in each]

        if week == 1:  # the planner takes a pack off the first purchase
            line = listed[0]
            line["override"] = int(line["order"]) - _PRODUCTS[line["item"]].pack
            write("edited.csv", listed)
            folder = "overridden"
            plan = command(f"solve model.toml --overrides edited.csv --orders orders.csv --purchase-orders {folder}")
            assert plan["override_cost"] > 0
            listed = read("orders.csv")
            held = [(row["item"], int(row["order"])) for row in listed if row["override"]]
            assert held == [(line["item"], line["override"])]

        sent = [line for path in sorted(Path(folder).iterdir()) for line in read(path)]
        assert {(line["item"], line["deliver_to"]): line["quantity"] for line in sent} == {
            (row["item"], row["channel"]): row["order"] for row in listed if row["order"] != "0"
        }
        values = check_purchases([line for line in sent if "supplier" in line], week, monday)
        assert values.total() == pytest.approx(plan["order_cost"])
        spent += values

        shop.take(monday, sent)
        assert min(shop.stock.values()) >= 0
        assert all(shop.stock[item, "store"] <= each.shelf for item, each in _PRODUCTS.items())
        assert sum(shop.stock[item, "store"] * each.litres for item, each in _PRODUCTS.items()) <= 1100
        shop.trade(monday)
        shop.export(monday + timedelta(6))

    assert set(spent) == set(_SUPPLIERS)
    assert shop.sold / shop.wanted > 0.97


def test_the_fit_finds_the_effect_that_was_simulated(command):
    fitted = command(FIT)
    true = {item: each.effect for item, each in _PRODUCTS.items() if each.store}
    mean = fitted["mean_effects"][0]
    assert 0 < mean["low"] < np.mean(list(true.values())) < mean["high"]
    assert {row["item"]: row["effect"] for row in fitted["effects"] if row["effect"]} == pytest.approx(true, abs=0.05)
    # Neither the warehouse nor the web shop has stock on show, and the web shop has none to count.
    assert {row["stock_of"] for row in fitted["effects"]} == {"store"}
    assert not [each for each in fitted["warnings"] if "no stock levels" in each or "taken as zero" in each]


def test_the_order_list_has_none_of_the_keys_that_a_fit_saves(command):
    command(FIT)
    command("solve model.toml --orders orders.csv")
    keys = {"ships_from", "supplied_by", "ship_cost", "transfer_cost (item table)", "order_every", "next_order"}
    assert keys & set(read("orders.csv")[0]) == set()


def test_the_shop_is_planned_without_its_counts_too(command):
    command("fit sales.csv --model prices.toml --every week --output model.toml")
    plan = command("solve model.toml")
    assert plan["order_cost"] > 0
    assert any("taken as zero" in each for each in plan["warnings"])


@pytest.mark.parametrize(("stock_at", "weekday"), [("start", 0), ("end", 6)])
def test_a_weekly_count_beside_order_lines_is_read_as_beside_weekly_sales(stock_at, weekday):
    rng = np.random.default_rng(0)
    opening = rng.integers(15, 60, 60)
    sales = np.minimum(rng.poisson(14 + 0.3 * opening), opening)
    counts = opening if stock_at == "start" else opening - sales
    mondays = np.datetime64("2025-01-06") + 7 * np.arange(60)
    days = np.repeat(mondays, sales) + np.concatenate([np.arange(each) % 7 for each in sales])
    prices = {"discount": 0.99, "channels": {"store": {"price": 9, "cost": 5, "holding": 2, "unmet": "lost"}}}
    weekly = dcopt.fit({"date": mondays, "sales": sales, "stock": counts}, prices, stock_at=stock_at)
    lines = {"date": [f"{day} 12:00" for day in days], "order id": np.arange(days.size), "sales": np.ones(days.size)}
    stock = {"date": mondays + weekday, "stock": counts}
    summed = dcopt.fit(lines, prices, every="week", stock=stock, stock_at=stock_at)
    assert summed.rows[0]["sold_out"] == np.mean(sales == opening) > 0
    assert summed.effects[0]["estimate"] == pytest.approx(weekly.effects[0]["estimate"])
    assert summed.model.on_hand == weekly.model.on_hand


def test_a_budget_that_the_plan_keeps_anyway_does_not_change_it(command):
    command(FIT)
    model = dcopt.load("model.toml")
    free = dcopt.solve(model.with_constraints(cash=None))
    plan = dcopt.solve(model.with_values({"cash.max": free.order_cost + 1}))
    assert plan.orders == pytest.approx(free.orders)
    assert plan.profit == pytest.approx(free.profit)


def test_a_slack_budget_that_rules_out_a_suppliers_order_is_named(command):
    command(FIT)
    plan = dcopt.solve(dcopt.load("model.toml").with_values({"constraints.cash.max": 1500}))
    assert not plan.constraints["cash"].binding
    assert plan.explain("K108").parts["warehouse"]["the limit cash"] < 0
    rich = dcopt.solve(plan.model.with_values({"constraints.cash.max": 9000}))
    assert "the limit cash" not in rich.explain("K108").parts["warehouse"]
    dcopt.write_report(plan, "report.html")
    assert "Not reached, but it changes the orders" in Path("report.html").read_text("utf-8")


def test_the_nearest_override_works_and_its_knock_on_is_named(command):
    command(FIT)
    model = dcopt.load("model.toml")
    with pytest.raises(dcopt.InputError, match="does not fit the capacity") as error:
        dcopt.solve(model, overrides={("K107", "store"): 20})
    nearest = float(str(error.value).split()[-1].rstrip("."))
    assert dcopt.solve(model, overrides={("K107", "store"): nearest}).status == "optimal"
    with pytest.raises(dcopt.InfeasibleError):
        dcopt.solve(model, overrides={("K107", "store"): nearest + 1})
    plan = dcopt.solve(model, overrides={("K103", "warehouse"): 6})
    assert ("K103", "warehouse") not in plan.suppliers["Brightwell"].topped_up
    parts = plan.explain("K101").parts["warehouse"]
    assert "your override" not in parts
    assert parts["your overrides of other lines"] > 0


def test_a_list_with_no_overrides_and_forgotten_counts_get_warnings(command):
    counts = Path("stock.csv").read_text().splitlines()
    Path("stock.csv").write_text("\n".join(line for line in counts if "2026-03-01" not in line))
    assert any("latest stock count is of 2026-02-22" in each for each in command(FIT)["warnings"])
    command("solve model.toml --orders list.csv")
    assert any("has no overrides" in each for each in command("solve model.toml --overrides list.csv")["warnings"])


@pytest.mark.parametrize("row", ["K103,warehouse", "K101,store"])
def test_one_rows_old_count_is_marked_until_it_is_counted_again(command, row):
    counts = Path("stock.csv").read_text().splitlines()
    Path("stock.csv").write_text("\n".join(line for line in counts if not (line.startswith("2026") and row in line)))
    old = f"{row[:4]!r} in channel {row[5:]!r}, the last stock count is old"
    assert any(old in each for each in command(FIT)["warnings"])
    assert any(old in each for each in command("solve model.toml")["warnings"])
    Path("now.csv").write_text(f"item,channel,on_hand\n{row},5\n")
    assert not any(old in each for each in command("solve model.toml --stock now.csv")["warnings"])


def test_a_list_of_overrides_needs_channels_only_where_an_item_has_several(command):
    command(FIT)
    model = dcopt.load("model.toml")
    plan = dcopt.solve(model, overrides={"item": ["K103", "K110"], "override": [6, "-"]})
    assert plan.orders[model.index("K103", "warehouse")] == np.nansum(plan.overrides) == 6
    with pytest.raises(dcopt.InputError, match="'K107' is ordered in warehouse and store"):
        dcopt.solve(model, overrides={"item": ["K107"], "override": [6]})
    assert re.search(r"it has only \d+ beyond", plan.explain("K110").steps["store"][0].breaks)
