import re
from dataclasses import replace
from html import unescape

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from support import MODELS

import dcopt
from dcopt.common.clock import Deadline
from dcopt.histories.form import Form
from dcopt.histories.read import read_history
from dcopt.reading.options import Reading
from dcopt.report import reasons
from dcopt.report.timelines import sketch, timelines

MARKUP = '</summary><script>"x"</script>'


def shop(items=("mug", "pan"), channel="store", **keys):
    store = {"price": 10, "cost": 6, "holding": 0.2, "unmet": "lost", "base_demand": {"distribution": "poisson"}}
    table = {"item": list(items), "mean": 10.0 * (1 + np.arange(len(items)))}
    return dcopt.build(discount=0.99, items=table, channels={channel: store | keys}, period="week", today="2026-03-02")


def sales(last, weeks=30):
    dates = pd.date_range(end=last, periods=weeks, freq="7D")
    return pd.DataFrame({"date": dates, "item": "pan", "sales": np.arange(1, weeks + 1)})


def page_of(plan, folder, **options):
    dcopt.write_report(plan, folder / "page.html", **options)
    return (folder / "page.html").read_text("utf-8")


def explained(page):
    found = re.findall(r'<summary>(.*?): <b>.*?id="why-(\d+)"(.*?)</details>', page, re.DOTALL)
    return {unescape(name): (int(position), unescape(body)) for name, position, body in found}


@pytest.mark.parametrize("name", ["suppliers", "warehouse", "web_shop", "paper"])
def test_each_order_line_has_the_parts_that_explain_gives(name, tmp_path):
    plan = dcopt.solve(model := dcopt.load(MODELS / f"{name}.toml"))
    page = page_of(plan, tmp_path)
    lines = dict(explained(page).values())
    assert sorted(lines) == np.flatnonzero(plan.orders > 0).tolist()
    links = {int(at): float(units.replace(",", "")) for at, units in re.findall(r'href="#why-(\d+)">(.*?)<', page)}
    assert links == pytest.approx({at: plan.orders.flat[at] for at in lines}, abs=0.06)
    for at, body in lines.items():
        item, channel = divmod(at, len(model.channels))
        parts = plan.explain(model.items[item]).parts[model.channels[channel]]
        rows = re.findall(r"<td>(.*?)</td><td>(.*?)</td>", body)
        shown = {part.lower(): float(units.replace(",", "")) for part, units in rows}
        shown = {re.sub("limit '(.*)'", r"limit \1", part): units for part, units in shown.items()}
        # A part may be rounded the other way, so that the printed ones add up.
        assert shown == pytest.approx({**parts, "the order": plan.orders.flat[at]}, abs=0.01)
        assert shown.pop("the order") == pytest.approx(sum(shown.values()), abs=1e-9)


@pytest.mark.parametrize(("unmet", "left"), [("lost", 0), ("backorder", -8)])
def test_stock_over_time_is_stock_and_arrivals_less_mean_demand(unmet, left):
    model = shop(unmet=unmet, lead_time=2, on_hand=15, on_order=[7], season=[1, 2, 1, 1, 1, 1])
    (line,) = timelines(dcopt.solve(model, overrides={("mug", "store"): 30}), np.array([0]), None)
    assert line.mean == pytest.approx([10, 20, 10, 10, 10, 10])
    assert line.opening[:4] == pytest.approx([15, 12, left + 30, left + 20])
    assert line.closing[:3] == pytest.approx([5, left, left + 20])
    assert line.band[:, 0] == pytest.approx(stats.poisson(10).ppf([0.1, 0.9]))
    picture = sketch(line, "week")
    assert ",".join(picture["arrival"]) == picture["stock"].split()[4]


def test_a_warehouse_is_drawn_with_its_stores():
    plan = dcopt.solve(model := dcopt.load(MODELS / "warehouse.toml"))
    source = model.supplied_by[0].max()
    together = (model.supplied_by[0] == source) | (np.arange(len(model.channels)) == source)
    (line,) = timelines(plan, np.array([source]), None)
    assert line.opening[0] == pytest.approx(model.on_hand[0, together].sum())
    assert line.mean[0] >= model.demand.mean[0, together].sum() > 0
    assert sketch(line, "week")["band"] == ""


@pytest.mark.parametrize(
    ("last", "wanted"),
    [("2026-02-23", range(5, 31)), ("2026-02-09", [*range(7, 31), np.nan, np.nan]), ("2026-03-09", range(3, 29))],
)
def test_past_sales_end_at_the_models_today(last, wanted):
    history = read_history(sales(last), model := shop(), Reading(), Form())
    mug, pan = timelines(dcopt.solve(model), np.array([0, 1]), history)
    assert pan.past == pytest.approx(list(wanted), nan_ok=True)
    assert mug.past.size == 0


def test_the_command_draws_a_history_as_the_function_does(run, tmp_path):
    history, model, page = (tmp_path / name for name in ("sales.csv", "model.toml", "command.html"))
    sales("2026-02-23").rename(columns={"sales": "Moved"}).assign(channel="pos").to_csv(history, index=False)
    dcopt.save(shop(), model)
    reading = "--history", history, "--columns", "sales=Moved", "--channels", "pos=store"
    assert run("solve", model, "--report", page, *reading).code == 0
    lines = explained(page.read_text("utf-8"))
    bars = {name: re.search(r'class="sales".*? d="(.*?)"', body)[1].count("M") for name, (_, body) in lines.items()}
    assert bars == {"pan, store": 26, "mug, store": 0}
    options = {"history": history, "columns": {"sales": "Moved"}, "channels": {"pos": "store"}}
    assert explained(page_of(dcopt.solve(shop()), tmp_path, **options)) == lines
    assert "--report" in run("solve", model, *reading).err
    assert "--history" in run("solve", model, "--channels", "pos=store").err


def test_a_transfer_has_no_price_and_a_warehouse_no_band(tmp_path):
    plan = dcopt.solve(dcopt.load(MODELS / "warehouse.toml"))
    page = page_of(plan, tmp_path)
    assert page.count("<small>for ") == np.sum(plan.purchases > 0) < np.sum(plan.orders > 0)
    assert "has no band" in page
    assert "has no band" not in page_of(dcopt.solve(shop()), tmp_path)


def test_the_page_has_its_date_and_that_of_each_delivery(tmp_path):
    page = page_of(dcopt.solve(shop(lead_time=2, on_hand=500), overrides={("mug", "store"): 5}), tmp_path)
    assert "week that starts on <time>2026-03-02</time>" in page
    assert re.findall(r"<td>(\w+)</td>.*<td>(2026-.*?)</td>", page) == [("mug", "2026-03-16")]
    assert "No item is at risk" in page
    assert "too late to change" not in page


def test_names_stay_text(tmp_path):
    model = shop([MARKUP, "pan"], MARKUP).with_constraints(**{MARKUP: dcopt.Budget(max=120)})
    page = page_of(dcopt.solve(model), tmp_path)
    assert page.count("<script>") == 1
    assert f"The limit '{MARKUP}'" in explained(page)[f"{MARKUP}, {MARKUP}"][1]


def test_an_override_of_nothing_is_explained(tmp_path):
    page = page_of(dcopt.solve(shop(), overrides={("mug", "store"): 0}), tmp_path)
    assert "Your override" in explained(page)["mug, store"][1]


def test_a_large_plan_explains_its_largest_lines_and_says_so(tmp_path, monkeypatch):
    monkeypatch.setattr(reasons, "_ROWS_EVALUATED", 100)
    page = page_of(dcopt.solve(shop([f"i{at}" for at in range(30)])), tmp_path)
    assert list(explained(page)) == [f"i{at}, store" for at in range(29, 9, -1)]
    assert "the 20 largest of 30 order lines" in page


def test_no_explanation_starts_that_a_time_limit_would_not_cover():
    found = reasons.reasons(replace(dcopt.solve(shop()), solve_seconds=100), np.arange(2), None, Deadline.after(300))
    assert (found["lines"], found["wanted"]) == ([], 2)
    assert "time limit" in found["hindrance"]


def test_a_failed_explanation_leaves_the_rest_of_the_page(tmp_path, monkeypatch):
    def fail(*_):
        raise dcopt.SolverError("it gave up.")

    monkeypatch.setattr(reasons, "explain", fail)
    page = page_of(dcopt.solve(shop()), tmp_path)
    assert "failed: it gave up." in page
    assert "<td>pan</td>" in page
