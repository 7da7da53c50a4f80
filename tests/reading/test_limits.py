"""A file past a limit is refused before it takes much memory. One just within it is read."""

import io
import json
import tomllib
import tracemalloc
import zipfile
from pathlib import Path

import openpyxl
import pyarrow.parquet
import pytest
from support import MODELS

import dcopt
from dcopt.files.plans import read_plan
from dcopt.reading import limits
from dcopt.reading.options import Reading
from dcopt.reading.tables import read_table

MOST_MEMORY = 20e6  # bytes; without its limit, each of these files takes gigabytes or overflows the stack


def refused(message, run):
    tracemalloc.start()
    try:
        with pytest.raises(dcopt.InputError, match=message):
            run()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


TOML = {
    "lists": ("a = " + "[" * 5000 + "]" * 5000, "nested more than 32"),
    "tables": ("a = " + "{b = " * 5000 + "1" + "}" * 5000, "nested more than 32"),
    "key": ("a." * 20_000 + "b = 1", "more than 32 parts"),
    "quoted key": ("[" + '"a" . ' * 20_000 + "b]", "more than 32 parts"),
    "integer": ("discount = " + "1" * 5000, "more than 100 digits"),
    "hexadecimal": ("discount = 0x" + "f" * 5000, "more than 100 digits"),
    "behind quotes": ("a = '''\"''''\nb = \"\\\\\"\nc = " + "[" * 5000, "nested more than 32"),
}


@pytest.mark.parametrize("case", TOML)
def test_a_model_file(case, file):
    text, message = TOML[case]
    assert refused(f"model.toml: .*{message}", lambda: dcopt.load(file("model.toml", text))) < MOST_MEMORY


def test_the_limits_do_not_count_texts_and_comments():
    noise = "[{" * 40 + "a." * 40 + "1" * 200
    quoted = [f'"\\"{noise}"', f"'{noise}'", f'"""\n""{noise}""""', f"'''\n''{noise}''''", f"1 # {noise}"]
    at_limits = f"deep = {'[' * 32}{']' * 32}\n{'a.' * 31}b = {'9' * 100}\nfloats = [{'1.5, ' * 40}]\n"
    text = at_limits + "".join(f"text{at} = {each}\n" for at, each in enumerate(quoted))
    assert len(tomllib.loads(text)) == 8
    limits.check_structure(text)
    for past in (f"x = {'[' * 33}{']' * 33}", f"{'x.' * 32}b = 1", f"x = {'9' * 101}"):
        with pytest.raises(dcopt.InputError, match="which is the limit"):
            limits.check_structure(text + past)


JSON = {
    "lists": ("[" * 100_000, "nested more than 32"),
    "integer": ('[{"level": ' + "1" * 5000 + "}]", "more than 100 digits"),
    "new keys in each row": (json.dumps([{f"key{at}": 1} for at in range(5000)]), "passes the limit"),
}


@pytest.mark.parametrize("case", JSON)
def test_a_plan_file(case, file):
    text, message = JSON[case]
    assert refused(message, lambda: read_plan(file("plan.json", text), Reading())) < MOST_MEMORY


def workbook(rows, after=""):
    """A sheet with a header, and then this XML."""
    book, plain, content = openpyxl.Workbook(), io.BytesIO(), io.BytesIO()
    book.active.append(["item", "price"])
    book.save(plain)
    with zipfile.ZipFile(plain) as source, zipfile.ZipFile(content, "w", zipfile.ZIP_DEFLATED) as target:
        for name in source.namelist():
            target.writestr(name, source.read(name).decode().replace("</sheetData>", f"{rows}</sheetData>{after}"))
    return content.getvalue()


def column(letters):
    return "".join(f'<row r="{row}"><c r="{letters}{row}"><v>1</v></c></row>' for row in range(2, 200))


TABLES = {
    "columns": (lambda: "item,price\n" + "," * 300_000, "the limit is 250,000"),
    "one wide row": (lambda: "item,price\n" + "a,1\n" * 400 + "," * 200_000, "passes the limit"),
    "a wide header": (lambda: "item" + ",x" * 5000 + "\na" * 5000, "passes the limit"),
    "a long header": (lambda: "item," + "1" * 100_000 + "\na,1", "limit of 1,000 characters"),
    "digits": (lambda: "item,price\na,$1e" + "1" * 5000, "is not a number"),
    "digits in a sheet": (lambda: workbook(f'<row r="2"><c r="B2"><v>{"1" * 400}</v></c></row>'), "100 digits"),
    "packed": (lambda: workbook(" " * 2_000_000), "unpacks to"),
    "a far row": (lambda: workbook('<row r="2000000000"><c><v>1</v></c></row>'), "1,000 rows at most"),
    "far cells": (lambda: workbook(column("XFD")), "passes the limit"),
    "merged": (
        lambda: workbook(column("A"), '<mergeCells><mergeCell ref="A2:XFD1048576"/></mergeCells>'),
        "passes the limit",
    ),
}


@pytest.mark.parametrize("case", TABLES)
def test_a_table(case, file, monkeypatch):
    for name, smaller in (("_MOST_PADDING", 50_000), ("_SMALL_WORKBOOK", 1_000_000), ("MOST_SHEET_ROWS", 1000)):
        monkeypatch.setattr(limits, name, smaller)  # so that these files are quick to make
    content, message = TABLES[case]
    path = file("items.csv", content())
    assert refused(message, lambda: read_table(path, Reading(), ["item"]).numbers("price")) < MOST_MEMORY


def test_a_parquet_file(tmp_path, monkeypatch):
    table = pyarrow.table({"item": [1] * 6, "price": [2] * 6})
    pyarrow.parquet.write_table(table, tmp_path / "items.parquet")
    monkeypatch.setattr(limits, "MOST_CELLS", 11)
    with pytest.raises(dcopt.InputError, match="12 cells; the limit is 11"):
        read_table(tmp_path / "items.parquet", Reading(), ["item"])


@pytest.mark.skipif(not Path("/dev/zero").exists(), reason="needs devices, and files with holes")
def test_a_file_with_no_end_or_too_far_an_end(tmp_path):
    with (tmp_path / "model.toml").open("wb") as file:
        file.truncate(limits.MOST_BYTES + 1)
    assert refused("limit of 2 GB", lambda: dcopt.load(tmp_path / "model.toml")) < MOST_MEMORY
    assert refused("a device", lambda: dcopt.load("/dev/zero")) < MOST_MEMORY


@pytest.mark.parametrize("path", ["a\0.toml", "a" * 5000, "no.[**", None])
def test_a_path_that_leads_to_no_file(path):
    with pytest.raises(dcopt.InputError, match=r"path of a file|cannot be read|no such file"):
        dcopt.load(path)


def test_a_period_of_twenty_digits(run):
    done = run("fit", MODELS / "history.csv", "--model", MODELS / "prices.toml", "--every", "9" * 20 + " days")
    assert (done.code, "--every must be" in done.err, "at most 36,525" in done.err) == (2, True, True)
