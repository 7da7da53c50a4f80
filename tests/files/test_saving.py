"""A saved model loads again, a failed write harms nothing, and any name can be written."""

import codecs
import os
import tempfile
import zipfile
from pathlib import Path

import pytest
from support import MODELS

import dcopt
from dcopt.reading.options import Reading
from dcopt.reading.tables import read_table

SHOP = {"price": 10, "cost": 6, "unmet": "lost", "base_demand": dcopt.Poisson(5)}
posix = pytest.mark.skipif(os.name != "posix", reason="needs the file names and links of POSIX")


def shop(*names, constraints=None, **columns):
    return dcopt.build(discount=0.9, items={"item": names, **columns}, channels={"shop": SHOP}, constraints=constraints)


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def test_saved_tables_have_the_mark_that_a_spreadsheet_needs(tmp_path):
    dcopt.save(shop("crème", "tea").with_demand([[[1, 2]], [[3, 4]]]), tmp_path / "m.toml")
    marked = {name for name, content in contents(tmp_path).items() if content.startswith(codecs.BOM_UTF8)}
    assert marked == {"m.items.csv", "m.scenarios.csv"}
    assert dcopt.load(tmp_path / "m.toml").items == ("crème", "tea")


@pytest.mark.parametrize(
    ("name", "read"), [("a\rb", "a\nb"), ("a\r\nb", "a\nb"), ("e\u0301", "é"), ("a\x1a", "a\x1a"), ("Total", "Total")]
)
def test_an_odd_name_loads_again(name, read, tmp_path):
    dcopt.save(shop("a", "b", name, price=[10, 20, 30]), tmp_path / "m.toml")
    again = dcopt.load(tmp_path / "m.toml")
    assert (again.items, again.price.ravel().tolist()) == (("a", "b", read), [10, 20, 30])


@pytest.mark.parametrize(
    "model",
    [
        shop("Kid's", "Kid’s"),
        shop("é", "e\u0301"),
        shop("a\0b", "c"),
        shop("a", "b", note=["x\0", "y"]),
        shop("a\udcff", "a\udcfe"),
        shop("a\rb", "c", constraints={"it": dcopt.Linear(max=1, where={"item": "a\rb"})}),
    ],
    ids=lambda model: ascii(model.items),
)
def test_a_model_that_would_not_load_is_not_saved(model, tmp_path):
    with pytest.raises(dcopt.InputError, match=r"would not load again.*Rename"):
        dcopt.save(model, tmp_path / "m.toml")
    assert contents(tmp_path) == {}


@posix
@pytest.mark.parametrize("name", ["cafe\u0301.toml", " m.toml", "a\\b.toml", "model.csv", "model"])
def test_a_file_of_any_name_loads_again(name, tmp_path):
    dcopt.save(shop("a", "b").with_demand([[[1, 2]], [[3, 4]]]), tmp_path / name)
    assert dcopt.load(tmp_path / name).demand.mean.ravel().tolist() == [1.5, 3.5]


@pytest.mark.parametrize("existed", [False, True])
@pytest.mark.parametrize("failing", [1, 2, 3])
@pytest.mark.parametrize("step", [(os, "fsync"), (Path, "replace")], ids=["writing", "renaming"])
def test_a_failure_at_any_file_of_a_model_leaves_all_as_they_were(step, failing, existed, tmp_path, monkeypatch):
    if existed:
        dcopt.save(shop("a", "b").with_demand([[[1]], [[2]]]), tmp_path / "m.toml")
    before, real, calls = contents(tmp_path), getattr(*step), []

    def fail_once(*arguments):
        calls.append(arguments)
        if len(calls) == failing:
            raise OSError(28, "No space left on device")
        return real(*arguments)

    monkeypatch.setattr(*step, fail_once)
    with pytest.raises(dcopt.InputError, match="No space left"):
        dcopt.save(shop("c", "d").with_demand([[[3]], [[4]]]).with_values({"discount": 0.5}), tmp_path / "m.toml")
    assert contents(tmp_path) == before


def test_a_workbook_needs_no_room_in_the_temporary_folder(tmp_path, monkeypatch):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path / "none"))
    dcopt.write(dcopt.solve(shop("a", "b")), tmp_path / "plan.xlsx")
    assert read_table(tmp_path / "plan.xlsx", Reading(), ["item", "level"]).text("item") == ["a", "b"]


@posix
@pytest.mark.parametrize(
    ("name", "message"),
    [("loop.csv", "symbolic links"), ("loop.csv/a.csv", "no folder"), ("a" * 5000 + ".csv", "too long"),
     ("pipe.csv", "a pipe"), ("a\0.csv", "path of a file")],
    ids=lambda text: text[:16],
)  # fmt: skip
def test_an_output_path_that_leads_to_no_file(name, message, tmp_path, run):
    (tmp_path / "loop.csv").symlink_to("loop.csv")
    os.mkfifo(tmp_path / "pipe.csv")
    done = run("solve", MODELS / "paper.toml", "--output", tmp_path / name)
    assert (done.code, message in done.err) == (2, True)
    with pytest.raises(dcopt.InputError, match=message):
        dcopt.save(dcopt.paper_model(), tmp_path / name)


def test_fit_names_the_table_that_it_replaces(file, tmp_path, run):
    rows = "".join(f"2025-01-{day},{item},{day % 3}\n" for day in range(10, 30) for item in "ab")
    prices = file("prices.toml", 'discount = 0.9\n[channels.shop]\nprice = 2\ncost = 1\nunmet = "lost"\n')
    words = ("fit", file("h.csv", f"date,item,sales\n{rows}"), "--model", prices, "--output", tmp_path / "new.toml")
    assert f"Wrote {tmp_path / 'new.items.csv'}\n" in run(*words).err
    assert f"Wrote {tmp_path / 'new.items.csv'}: it replaces an earlier file\n" in run(*words).err


def test_any_name_comes_back_from_a_workbook(tmp_path):
    names = ["tile_x1200_grey", "_x000D_", "a\ufffe\x01b", "<r>&</r>", "{=1+1}", "mailto:a"]
    dcopt.write_orders(dcopt.solve(shop(*names, "a\udcff")), tmp_path / "orders.xlsx")
    assert read_table(tmp_path / "orders.xlsx", Reading(), ["item"]).text("item") == [*names, "a?"]
    with zipfile.ZipFile(tmp_path / "orders.xlsx") as archive:  # a spreadsheet reads a bare _x1200_ as one letter
        assert b"<t>tile_x005F_x1200_grey</t>" in archive.read("xl/sharedStrings.xml")
