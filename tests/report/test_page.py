import json
import os
import re
import shutil
import subprocess
from html import unescape

import numpy as np
import pytest
import shop
from scipy import stats
from solving.outside import Tax
from support import MODELS, awkward

import dcopt
from dcopt.analysis.stockouts import stockouts
from dcopt.analysis.tightest import limit_curve

MARKUP = "</template><b>Crème"
CHROMIUM = shutil.which("chromium") or shutil.which("chromium-browser")


def catalogue(count, constraints=None, **columns):
    items = {
        "item": [f"i{at}" for at in range(count)],
        "channel": ["store"] * count,
        "supplier": (["Acme", "acme", MARKUP] * count)[:count],
        "price": np.linspace(7, 20, count),
        "mean": 10 + 3.0 * np.arange(count),
    }
    store = {"cost": 6, "holding": 0.2, "unmet": "lost", "base_demand": {"distribution": "poisson"}}
    return dcopt.build(discount=0.99, items=items | columns, channels={"store": store}, constraints=constraints)


def page_of(plan, folder):
    dcopt.write_report(plan, folder / "page.html")
    return (folder / "page.html").read_text("utf-8")


def bars(page, kind):
    chart = re.search(f'<ol class="bars {kind}">(.*?)</ol>', page, re.DOTALL)[1]
    return [(unescape(label), figure) for label, figure in re.findall(r"<span>(.*?) <small>.*?<b>(.*?)</b>", chart)]


def test_the_chance_of_running_out_is_that_of_poisson_sums():
    columns = {"lead_time": [0, 3, 2, 2], "on_hand": [0, 36, 14, 30], "on_order": [0, 0, 500, 0]}
    model = catalogue(4, unmet=["lost", "lost", "lost", "backorder"], **columns)
    found, wanted = stockouts(model), [stats.poisson(mean) for mean in (3 * 13, 16, 2 * 19)]
    stocks = list(zip(wanted, (36, 14, 30), strict=True))
    assert found.chance.ravel() == pytest.approx([0, *(each.sf(stock) for each, stock in stocks)], abs=0.02)
    short = [each.sf(np.arange(stock, 200)).sum() for each, stock in stocks]
    assert found.units.ravel() == pytest.approx([0, *short], abs=0.15)


def test_the_page_shows_spend_by_supplier_and_the_likeliest_to_run_out(tmp_path):
    plan = dcopt.solve(catalogue(3, lead_time=[1] * 3, on_hand=[10, 500, 12], case_pack=[1] * 3))
    page, costs = page_of(plan, tmp_path), 6 * plan.orders.ravel()
    assert bars(page, "spend") == [(MARKUP, f"{costs[2]:.2f}"), ("Acme", f"{costs[0]:.2f}")]
    assert bars(page, "risk") == [("i2", f"{stats.poisson.sf(12, 16):.0%}"), ("i0", f"{stats.poisson.sf(10, 10):.0%}")]
    assert MARKUP not in page


@pytest.mark.parametrize("lead_time", [0, 2])
def test_the_curve_moves_the_tightest_limit_alone(lead_time):
    def solved(most):
        limits = {"loose": dcopt.Budget(max=1e5), "each": dcopt.Budget(by="supplier", max={"acme": most, MARKUP: 250})}
        return dcopt.solve(catalogue(6, limits, lead_time=[lead_time] * 6))

    curve = limit_curve(solved(300))
    assert (curve.name, len(curve.profits)) == ("each[Acme]", 9)
    assert curve.profits == pytest.approx({most: solved(most).profit for most in curve.profits})


def test_the_curve_of_packs_under_many_limits_follows_plans_in_fractions_and_says_so(tmp_path):
    each = dcopt.Budget(by="supplier", on="orders", max=1e5)
    model, loose = (shop.model(shop.table(40, packs=packs), each=each) for packs in (True, False))
    plan, most = dcopt.solve(model), model.constraints["cash"].max
    curve = limit_curve(plan)
    assert len(curve.profits) == 5
    shift = plan.profit - dcopt.solve(loose).profit
    assert curve.profits[most] == plan.profit
    assert curve.profits[most / 2] == pytest.approx(
        dcopt.solve(loose.with_values({"cash.max": most / 2})).profit + shift
    )
    dcopt.write_report(plan, tmp_path / "report.html")
    assert "are estimated with orders in any amount" in (tmp_path / "report.html").read_text()


def test_the_curve_of_a_promise_of_no_limit_and_of_a_function():
    curve = limit_curve(dcopt.solve(catalogue(3, {"fill": dcopt.FillRate(min=0.999, aggregate=True)})))
    assert (min(curve.profits), max(curve.profits)) == pytest.approx((0.998, 0.99975))
    assert np.all(np.diff(list(curve.profits.values())) < 0)
    free = dcopt.solve(catalogue(3))
    profits = limit_curve(free).profits
    assert profits[2 * free.order_cost] == pytest.approx(free.profit)
    assert profits[free.order_cost / 2] < 0.9 * free.profit
    assert limit_curve(dcopt.solve(catalogue(3), constraints=lambda part: [part.level.sum() <= 20])) is None


@pytest.mark.parametrize("seed", range(6))
def test_untidy_plans_have_a_page(seed, tmp_path):
    try:
        plan = dcopt.solve(awkward(seed))
    except dcopt.InfeasibleError:
        plan = dcopt.solve(dcopt.load(MODELS / "catalogue.toml"))
    text = re.sub(r"<(style|script)>.*?</\1>|<img.*?>", "", page_of(plan, tmp_path), flags=re.DOTALL)
    assert all(name in text for name in plan.constraints)
    assert not re.search(r"\b(nan|inf|None)\b", text)


def profit_table(page):
    table = re.search(r'id="profit">(.*?)</table>', page, re.DOTALL)[1]
    return {name: float(value.replace(",", "")) for name, value in re.findall("<td>(.*?)</td><td>(.*?)</td>", table)}


@pytest.mark.parametrize("name", ["paper", "suppliers", "warehouse", "web_shop"])
def test_the_profit_table_has_every_part_and_adds_up(name, tmp_path):
    plan = dcopt.solve(dcopt.load(MODELS / f"{name}.toml"))
    *parts, profit = profit_table(page_of(plan, tmp_path)).values()
    assert np.abs(parts) == pytest.approx(np.abs(list(plan.parts.values())), abs=0.01)
    assert sum(parts) == pytest.approx(profit) == round(plan.profit, 2)


def test_the_profit_table_has_a_users_own_term(tmp_path):
    plan = dcopt.solve(catalogue(3).with_terms(stock_tax=Tax(rate=0.5)))
    table = profit_table(page_of(plan, tmp_path))
    assert table["Stock tax"] == pytest.approx(-0.5 * plan.levels.sum(), abs=0.01)
    assert table.pop("Profit") == pytest.approx(sum(table.values()))


def test_every_column_of_words_is_set_flush_left(tmp_path):
    model = catalogue(3, title=["Mug", "Pan", "Lid"])
    page = page_of(dcopt.solve(model.with_values({"period": "week", "today": "2026-03-02"})), tmp_path)
    used = {each for classes in re.findall('<table class="(words.*?)"', page) for each in classes.split()}
    assert "words7" in used
    assert used - {"words1"} <= set(re.findall(r"\.(words\d+) tr", page))


# The page's own policy lets only its own script run, so the controls are worked from a frame around it.
DRIVER = """<iframe src="page.html" onload="
const page = this.contentDocument, seen = [], search = page.getElementById('search');
const look = () => seen.push([...page.querySelectorAll('#orders tbody tr')].map((row) => row.cells[0].textContent));
const sort = (name) => [...page.querySelectorAll('th button')].find((each) => each.textContent === name).click();
look();
page.getElementById('more').click(); look();
sort('Item'); look();
sort('Order cost'); look();
sort('Order cost'); look();
search.value = 'CREME i11'; search.dispatchEvent(new Event('input')); look();
document.body.textContent = JSON.stringify(seen);"></iframe>"""


@pytest.mark.skipif(not CHROMIUM, reason="needs Chromium")
def test_the_table_sorts_and_searches_in_a_browser(tmp_path):
    page_of(dcopt.solve(catalogue(120)), tmp_path)
    (tmp_path / "driver.html").write_text(DRIVER)
    flags = "headless disable-gpu disable-quic no-first-run disable-background-networking disable-component-update"
    flags += " disable-sync allow-file-access-from-files dump-dom"
    flags += " no-sandbox" * (hasattr(os, "geteuid") and os.geteuid() == 0)
    words = [CHROMIUM, *(f"--{flag}" for flag in flags.split()), f"--user-data-dir={tmp_path / 'profile'}"]
    done = subprocess.run([*words, (tmp_path / "driver.html").as_uri()], capture_output=True, text=True, timeout=120)
    names = [f"i{at}" for at in range(120)]  # each orders more than the last
    assert json.loads(re.search(r"\[\[.*]]", done.stdout)[0]) == [
        names[::-1][:50],
        names[::-1],
        names[:50],
        names[::-1][:50],
        names[:50],
        ["i11", "i110", "i113", "i116", "i119"],
    ]


def test_the_curve_diagnoses_no_conflict_and_small_risks_are_left_out(tmp_path, monkeypatch):
    limits = {"cash": dcopt.Budget(on="orders", max=150), "least": dcopt.Budget(on="orders", min=140)}
    plan = dcopt.solve(catalogue(3, lead_time=[1] * 3, on_hand=[16, 0, 0]).with_constraints(**limits))
    monkeypatch.setattr("dcopt.solving.diagnosis.diagnose", lambda *_: pytest.fail("a conflict was diagnosed"))
    assert min(limit_curve(plan).profits) == 150
    assert 0.01 < stockouts(plan.model).chance[0, 0] < 0.1
    assert sorted(name for name, _ in bars(page_of(plan, tmp_path), "risk")) == ["i1", "i2"]
