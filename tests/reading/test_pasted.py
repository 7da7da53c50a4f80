"""Names and numbers that were pasted from elsewhere, and the totals that a spreadsheet adds."""

import pytest

import dcopt
from dcopt.cli import main
from dcopt.histories.form import Form
from dcopt.histories.read import read_history
from dcopt.reading.options import Reading

STORE = '[channels.store]\nprice = 9\ncost = 4\nunmet = "lost"\n'
POISSON = 'base_demand = { distribution = "poisson", mean = 5 }\n'
BOTH = STORE + STORE.replace("store", "online")


@pytest.fixture
def load(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def load(table, keys=STORE + POISSON, kind="items", **options):
        (tmp_path / "table.csv").write_text(table, "utf-8")
        (tmp_path / "model.toml").write_text(f'discount = 0.9\n{kind} = "table.csv"\n{keys}', "utf-8")
        return dcopt.load("model.toml", **options)

    return load


def test_names_that_look_the_same_are_one(load):
    table = "item,channel,supplier\ntea\xa0pot,store,O\u2019Neil\ntea pot,online,O'Neil\nkid\u2019s mug,store,\u200b\n"
    keys = STORE + POISSON + STORE.replace("store", "online") + POISSON
    model = load(table, keys + '[constraints.cash]\nkind = "budget"\nby = "supplier"\nmax = 50\n')
    assert model.items == ("tea pot", "kid\u2019s mug")  # one with no twin stays as it was written
    assert list(dcopt.solve(model).constraints) == ["cash[O'Neil]", "cash[]"]


@pytest.mark.parametrize(
    "history",
    [
        "date,item,sales\n2025-01-06,tea\xa0pot,3\n2025-01-07,tea\xa0pot,4\n2025-01-06,a-1,1\n2025-01-07,a\u20131,2\n",
        "date,TEA POT,A\u20131\n2025-01-06,\uff13,1\n2025-01-07,4,2\n",
    ],
)
def test_a_history_finds_its_items_in_the_price_list(load, tmp_path, history):
    prices = load("item\ntea pot\na-1\n")
    (tmp_path / "sales.csv").write_text(history, "utf-8")
    assert read_history("sales.csv", prices, Reading(), Form()).sales.tolist() == [[3, 4], [1, 2]]


def test_a_plan_finds_its_items_in_the_model(load, tmp_path, capsys):
    load("item\ntea pot\nmug\n")
    (tmp_path / "plan.csv").write_text("item,channel,level\nmug,store,3\ntea\xa0pot,store,7\n", "utf-8")
    assert main(["evaluate", "model.toml", "--levels", "plan.csv", "--format", "csv"]) == 0
    assert "tea pot,store,7.0," in capsys.readouterr().out


@pytest.mark.parametrize("last", ["Total,30", "Average,15", ",30", "Subtotal,30\nGrand total,30", "TOTAL:,$30.00"])
def test_a_last_row_of_totals_is_left_out_with_a_note(load, last):
    table = f"item,price\nmug,10\njug,20\n{last}\n"
    for model in (load(table), load(table.replace("price", "s1"), STORE, "scenarios")):
        assert model.items == ("mug", "jug")
        assert ["row 4, column 'item'" in each and "is a total" in each for each in model.warnings] == [True]


def test_a_total_among_the_items_is_a_bad_row(load):
    table = "item,price\nmug,10\nTotal,30\njug,20\n"
    with pytest.raises(dcopt.InputError, match="row 3, column 'item': this row is a total"):
        load(table)
    assert load(table, skip_bad_rows=True).items == ("mug", "jug")


def test_a_last_row_with_no_name_and_no_sum_is_a_bad_row(load):
    with pytest.raises(dcopt.InputError, match="row 4, column 'item': the cell is empty"):
        load("item,price\nmug,10\njug,20\n,31\n")


@pytest.mark.parametrize("last", ["Total,,108", "Total,,100", ",Total,108", ",,108", "Total,108"])
def test_a_history_may_end_in_totals(file, last):
    prices = file("prices.toml", f"discount = 0.9\n{STORE}")
    rows = "date,item,sales\n" + "".join(f"2025-01-{day},mug,{day - 4}\n" for day in range(12, 21))
    expected = dcopt.fit(file("history.csv", rows), prices)
    fit = dcopt.fit(file("history.csv", f"{rows}{last}\n"), prices)
    assert fit.rows == expected.rows
    (note,) = set(fit.warnings) - set(expected.warnings)
    assert "row 11" in note
    assert "is a total, and is left out" in note


def test_a_plan_may_end_in_totals(load, file, run):
    load("item\nmug\njug\n")
    plan = file("plan.csv", "item,channel,level\nmug,store,3\njug,store,4\nTotal,,7\n")
    result = run("evaluate", "model.toml", "--levels", plan, "--format", "json").json
    assert [row["level"] for row in result["rows"]] == [3, 4]
    assert any("is a total" in warning for warning in result["warnings"])


def test_a_product_may_be_called_total(load):
    assert load("item,price\nmug,10\njug,20\nTotal,15\n").items == ("mug", "jug", "Total")


def test_decimal_commas_do_not_pass_for_separators_under_unknown_headers(load):
    model = load("store;online\n9,5;20,5\n10,5;31,5\n", BOTH, "scenarios")
    assert model.demand.mean.tolist() == [[10, 26]]


@pytest.mark.parametrize("header", ["1E-01", "\uff10.\uff11", "\uff51\uff10.\uff11"])
def test_a_chance_in_a_header_is_read_like_any_number(load, header):
    model = load(f"item,{header},0.5,0.9\nmug,12,13,34\n", STORE)
    assert model.demand.quantile(0.1).item() == pytest.approx(12)


def test_a_number_with_separators_is_saved_as_that_number(load, tmp_path):
    dcopt.save(load('item,price,on_order\nmug,9.5,"1,200"\njug,8,\n'), "saved.toml")
    assert "on_order" not in (tmp_path / "saved.toml").read_text()
    assert dcopt.load("saved.toml").on_order_total.tolist() == [[1200], [0]]


def test_a_no_break_space_in_a_model_file_is_named(load):
    with pytest.raises(dcopt.InputError, match="no-break space"):
        load("item\nmug\n", STORE.replace("= 9", "=\xa09"))
