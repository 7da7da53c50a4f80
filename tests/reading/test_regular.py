"""Arrow and Python's parser must give the same tables, models and messages."""

import numpy as np
import pytest

import dcopt
from dcopt.files.saving import model_files
from dcopt.reading import grids, numerals, regular
from dcopt.reading.options import Reading

PLAIN = ["1", "2.5", "x", "", " ", " x", "x ", "é", "NA", "null", "\ufeffx", "'=1", "a\\", "\x0c", "\u2028"]
QUOTED = ['"x"', '""', '"a,b;c"', '"a\nb"', '"a""b"', '"\n\n"']
ODD = ['12"', '"a"b', '"a" ', ' "a,b"', '" a"', '"', '"a"b"', '"""']
TOPS = ["", "", "Prices\n", "\n\n", '"Two\nlines"\n']
MODEL = 'discount = 0.9\nitems = "items.csv"\n[channels.store]\nunmet = "lost"\n'


@pytest.fixture
def both_ways(monkeypatch):
    """Runs a job with each parser, and counts the files that Arrow has read."""

    def counted(*arguments):
        columns = regular.regular_columns(*arguments)
        both_ways.by_arrow += columns is not None
        return columns

    def outcome(job, fewest):
        monkeypatch.setattr(regular, "_FEWEST_CHARACTERS", fewest)
        try:
            return job()
        except dcopt.InputError as error:
            return str(error)

    def both_ways(job):
        return outcome(job, 0), outcome(job, np.inf)

    both_ways.by_arrow = 0
    monkeypatch.setattr(grids, "regular_columns", counted)
    monkeypatch.setattr(regular, "_BLOCK", 128)  # so that a small file has several blocks
    return both_ways


def pick(rng, options):
    return options[rng.integers(len(options))]


def drawn_text(rng):
    cells = pick(rng, [PLAIN, PLAIN[:4] + QUOTED, PLAIN[:4] * 20 + QUOTED * 5 + ODD, PLAIN + QUOTED + ODD])
    header = pick(rng, [["a"], ["a", "b", "c"], ["a", "b", "", ""], ["", "a", "b"]])
    changes = rng.choice([0, -len(header), -1, 1], rng.integers(40), p=[0.93, 0.05, 0.01, 0.01])
    rows = [header, *([pick(rng, cells) for _ in range(len(header) + change)] for change in changes)]
    text = pick(rng, TOPS) + "\n".join(map(pick(rng, ",;\t|").join, rows)) + pick(rng, ["", "\n", "\n\n"])
    return text.replace("\n", pick(rng, ["\n", "\r\n", "\r"]))


def test_any_text_gives_the_same_cells(both_ways):
    draws = 600

    def cells(content):
        grid = grids.read_grid("t.csv", content, Reading(), lambda row: len({"a", "b"} & set(row)))
        columns = [(each.header, each.listed) for each in grid.columns]
        return columns, grid.numbers.tolist(), grid.widths.tolist(), grid.too_long.tolist()

    for seed in range(draws):
        content = drawn_text(np.random.default_rng(seed)).encode()
        by_arrow, by_python = both_ways(lambda content=content: cells(content))
        assert by_arrow == by_python, content
    assert draws / 4 < both_ways.by_arrow < draws


def drawn_items(rng):
    """An item table, now and then with a slip of the kinds that people make."""
    slips = ["", "n/a", "1.125", '"1,5"', "$4", "-3", " 7", "1e2", "Total", "sku0", "5,5"]
    lines = ["item,supplier,price,cost,distribution,mean,on_hand"]
    for at in range(12):
        supplier = pick(rng, ["acme", '"Brill, Inc."', "007", ""])
        cells = [f"sku{at}", supplier, f"{rng.uniform(5, 9):.2f}", "4", "poisson", f"{rng.uniform(1, 9):.3f}", "2"]
        lines.append(",".join(pick(rng, slips) if rng.random() < 0.02 else cell for cell in cells))
    return "\n".join(lines) + pick(rng, ["\n", "\n,,,,,,\n", "\nTotal,,,48,,,24\n"])


def test_an_item_table_gives_the_same_model_and_the_same_messages(both_ways, file):
    draws = 60

    def loaded(skip):
        model = dcopt.load(path, skip_bad_rows=skip)
        return model_files(model, path), model.warnings

    path, kinds = file("model.toml", MODEL), set()
    for seed in range(draws):
        file("items.csv", drawn_items(np.random.default_rng(seed)))
        by_arrow, by_python = both_ways(lambda skip=seed % 2 == 1: loaded(skip))
        assert by_arrow == by_python, seed
        kinds.add("refused" if isinstance(by_arrow, str) else "warned" if by_arrow[1] else "clean")
    assert kinds == {"refused", "warned", "clean"}
    assert both_ways.by_arrow > draws / 2


def test_the_quick_way_to_a_decimal_mark_agrees_with_parsing():
    rng = np.random.default_rng(0)
    for _ in range(3000):
        text = "".join(rng.choice(list("00019..-,"), rng.integers(1, 8)))
        assert numerals.possible_marks(text) == "".join(numerals.parse(text).values), text
