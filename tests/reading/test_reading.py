import io
import re
import zipfile
from datetime import datetime

import numpy as np
import openpyxl
import pytest
import xlsxwriter
from support import MODELS

import dcopt
from dcopt.common.tables import Frame
from dcopt.reading.dates import read_dates
from dcopt.reading.numerals import parse

MODEL = 'discount = 0.9\nitems = "items.csv"\n[channels.store]\nunmet = "lost"\n'
CLEAN = """item,channel,price,cost,distribution,mean,on_hand
00123,store,1250.5,600,poisson,4.5,
café,store,9,2.25,poisson,1200,7
"""
ROWS = [line.split(",") for line in CLEAN.splitlines()]


def workbook(*sheets, edit=lambda sheet: None):
    book, content = openpyxl.Workbook(), io.BytesIO()
    for rows in sheets:
        sheet = book.create_sheet()
        for row in rows:
            sheet.append(row)
    edit(sheet)
    book.save(content)
    return content.getvalue()


def typed(sheet):
    sheet["A2"], sheet["C2"], sheet["F3"] = 123, 1250.5, 1200
    sheet["A2"].number_format = "00000"


FORMS = {
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.replace(",", "\t").encode("utf-16"),
    "utf-16 with no mark": CLEAN.encode("utf-16-be"),
    "windows-1252": CLEAN.replace("\n", "\r\n").encode("cp1252"),
    "accents apart": CLEAN.replace("é", "e\u0301"),
    "old line ends": CLEAN.replace("\n", "\r"),
    "decimal commas": CLEAN.replace(",", ";").replace(".", ",").replace("1250", "1.250").replace("1200", "1.200"),
    "quoted decimal commas": CLEAN.replace("1250.5", '"1250,5"')
    .replace("4.5", '"4,5"')
    .replace("2.25", '"2,25"')
    .replace("1200", "1.200"),
    "separators and signs": CLEAN.replace("1250.5", '"$1,250.50"').replace("1200", '"1,200"').replace("600", "$ 600"),
    "spaces and case": CLEAN.replace(",", " , ")
    .replace("on_hand", "On Hand")
    .replace("poisson", "POISSON")
    .replace("store", "Store"),
    "title and empty rows": "Price list, March\n\n" + CLEAN.replace("\ncafé", "\n,,,,,,\n\ncafé") + "\n\n",
    "separator line": "sep=;\n" + CLEAN.replace(",", ";"),
    "totals": CLEAN + "Total,,1259.5,,,,\n",
    "text guard": CLEAN.replace("00123", '="00123"'),
    "xlsx": workbook([["notes"]], ROWS, edit=typed),
    "xlsx with a title": workbook([["Prices"], [], *ROWS]),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_of_a_table_gives_the_same_model(form, file):
    file("items.csv", FORMS[form])
    model = dcopt.load(file("model.toml", MODEL))
    assert model.items == ("00123", "café")
    assert [each.ravel().tolist() for each in (model.price, model.cost, model.demand.mean, model.on_hand)] == [
        [1250.5, 9],
        [600, 2.25],
        [4.5, 1200],
        [0, 7],
    ]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CLEAN.replace("600", "six"), "items.csv, row 2, column 'cost': 'six' is not a number"),
        (CLEAN.replace(",7", ",NaN"), "row 3, column 'on_hand': 'NaN' is not a number"),
        ("Title\n\n" + CLEAN.replace(",9,", ",-9,"), "row 5, column 'price': price is -9"),
        (CLEAN.replace("1250.5", "1,250.5"), "row 2: there are 8 cells, but 7 headers"),
        (CLEAN.replace(",1200,7", ",12"), "row 3: there are 6 cells"),
        (CLEAN.replace("00123", '"00123'), "row 2: a quotation mark is never closed"),
        (CLEAN.replace("600", "$600").replace("2.25", "€2.25"), "another currency"),
        (CLEAN.replace("café", "Чайник").encode("cp1251"), "row 3.*--encoding.*'Чайник' in cp1251"),
        (b"PAR1\0\0PAR1", "parquet"),
        (CLEAN.replace("cost", "Price"), "two columns are called 'price'"),
        (CLEAN.replace("item", "sku"), "no column 'item'.*--columns"),
        (CLEAN.split("\n")[0], "has no rows"),
        (CLEAN.replace("store", "st\0re", 1), "NUL byte"),
        (CLEAN.replace("é", "éèà").encode() + b"\xe9", "row 4: a byte here is not UTF-8"),
        (CLEAN.replace("1250.5", "970").replace(",9,2.25", ",1.032,2").replace("4.5", "4"), "may be 1.032 or 1032"),
        ("", "empty"),
        (b"\xd0\xcf\x11\xe0", "Save it as xlsx"),
        (workbook(ROWS)[:900], "not a readable xlsx file"),
        (workbook(ROWS, ROWS), "--sheet"),
        (workbook(ROWS, edit=lambda s: s.cell(3, 7, "#N/A")), "row 3, column 'on_hand': '#N/A'"),
        (workbook(ROWS, edit=lambda s: s.cell(3, 7, "=3+4")), "cell G3: the formula has no stored result"),
    ],
    ids=lambda value: value if isinstance(value, str) and len(value) < 50 else "",
)
def test_a_bad_table_is_refused_at_its_cell(content, message, file):
    file("items.csv", content)
    with pytest.raises(dcopt.InputError, match=message):
        dcopt.load(file("model.toml", MODEL))


@pytest.mark.parametrize(("cell", "point", "comma"), [("1,250", 1250, 1.25), ("1.250", 1.25, 1250)])
def test_an_ambiguous_number_needs_the_flag(cell, point, comma, file):
    file("items.csv", f"SKU;channel;price;cost;distribution;mean\na;store;{cell};1;poisson;4\n")
    path, columns = file("model.toml", MODEL), {"item": "sku"}
    with pytest.raises(dcopt.InputError, match=r"row 2, column 'price'.*--decimal point or --decimal comma"):
        dcopt.load(path, columns=columns)
    assert [dcopt.load(path, columns=columns, decimal=mark).price.item() for mark in ("point", "comma")] == [
        point,
        comma,
    ]


@pytest.mark.parametrize(
    ("text", "value"),
    [("1 234,5", 1234.5), ("1'234.5", 1234.5), ("12,34,567", 1234567), ("(40)", -40), ("40-", -40),
     ("−4", -4), ("-$4", -4),
     ("5%", 0.05), ("0,125", 0.125), ("1,5E+03", 1500), ("EUR 3", 3), ("1.2.3", None), ("1,23,4", None), ("--4", None),
     ("12 kg", None), ("4 5", None), ("2025-01-02", None)],
)  # fmt: skip
def test_numerals(text, value):
    assert set(parse(text).values.values()) == (set() if value is None else {value})


def dates(cells, order=None):
    return read_dates(Frame({"date": cells}, "h.csv"), "date", order).astype(str).tolist()


@pytest.mark.parametrize(
    "spelling",
    ["%Y-%m-%d", "%Y/%m/%d", "%Y%m%d", "%d/%m/%Y", "%m/%d/%Y", "%d.%m.%y", "%m/%d/%y %H:%M", "%y-%m-%d",
     "%d-%b-%y", "%y-%b-%d", "%B %d, %Y", "%a %d %b %Y", "%Y-%m-%dT%H:%M:%S+02:00", "%Y年%m月%d日"],
)  # fmt: skip
def test_usual_date_spellings(spelling):
    days = [datetime(2025, 4, day) for day in (3, 4, 30)] + [datetime(2025, 5, 1)]
    assert dates([day.strftime(spelling) for day in days]) == ["2025-04-03", "2025-04-04", "2025-04-30", "2025-05-01"]


def test_ambiguous_and_bad_dates():
    with pytest.raises(dcopt.InputError, match=r"row 1, column 'date'.*--dates day-first or --dates month-first"):
        dates(["03/04/2025", "04/04/2025"])
    assert dates(["03/04/2025", 45750], "day-first") == ["2025-04-03", "2025-04-03"]
    assert dates(["03/04/2025"], "month-first") == ["2025-03-04"]
    for bad in ("04/13/2025", "31/02/2025", "April", "17", ""):
        with pytest.raises(dcopt.InputError, match=r"row 3.*is (not a date|empty)"):
            dates(["13/04/2025", "14/04/2025", bad])


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("sold\n1\n\n2\n3\n", "1 empty row, from row 3 on"),
        ('sold\n1\n2\n""\n\n3\n', "2 empty rows, from row 4 on"),
        ("Sales\n\nsold\n\n1\n2\n3\n\n\n", None),
        ("sold\n\n1\n\n2\n\n3\n", None),
    ],
)
def test_a_hole_in_a_lone_column_of_samples_gets_one_warning(file, text, words):
    file("seen.csv", text)
    keys = 'price = 2\ncost = 1\nunmet = "lost"\n'
    keys += 'base_demand = { distribution = "samples", file = "seen.csv", column = "sold" }'
    model = dcopt.load(file("model.toml", f"discount = 0\n[channels.a]\n{keys}\n[channels.b]\n{keys}\n"))
    assert model.demand.mean.tolist() == [[2, 2]]
    assert [words in each for each in model.warnings] == ([True] if words else [])


def test_samples_come_from_columns_of_any_length(file):
    file("seen.csv", "Shop demand;Web\n1,5;10\n2,5;20\n5;\n")
    channels = [
        f'[channels.{name}]\nprice = 2\ncost = 1\nunmet = "lost"\n'
        f'base_demand = {{ distribution = "samples", file = "seen.csv", column = "{column}" }}\n'
        for name, column in (("a", "shop demand"), ("b", "Web"))
    ]
    path = file("model.toml", "discount = 0\n" + "".join(channels))
    assert dcopt.load(path).demand.mean.tolist() == [[3, 15]]
    file("seen.csv", "Day;Shop demand;Web\nMonday;1;2\nTuesday;3;4\nTotal;4;6\n")
    assert dcopt.load(path).demand.mean.tolist() == [[2, 3]]
    file("seen.csv", "Day;Shop demand;Web\nMonday;1;2\nTuesday;3;4\nTotal;5;7\n")
    with pytest.raises(dcopt.InputError, match=r"row 4.*looks like a total"):
        dcopt.load(path)
    file("seen.csv", "Day;Shop demand;Web\nMonday;1;2\nTuesday;3;4\nTotal;;\n")  # below the samples, so harmless
    assert dcopt.load(path).demand.mean.tolist() == [[2, 3]]
    file("seen.csv", "Shop demand;Web\n1,5;\n2,5;20\n")
    with pytest.raises(dcopt.InputError, match="row 2, column 'Web'"):
        dcopt.load(path)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_model_file_in_any_encoding_and_case(encoding, file):
    text = (
        (MODELS / "paper.toml")
        .read_text()
        .replace("price", "Price")
        .replace('"lost"', '" LOST"')
        .replace("on_hand", '"On Hand"')
    )
    model = dcopt.load(file("model.toml", f'name = "café"\n{text}'.replace("\n", "\r\n").encode(encoding)))
    assert model.items == ("café",)
    assert np.array_equal(dcopt.closed_form(model), dcopt.closed_form(dcopt.paper_model()))


@pytest.mark.parametrize(
    ("encoding", "names"),
    [
        ("cp1252", "crème brûlée;Größe;jalapeño;smørrebrød;limão;tiramisù;Kid’s mug – 20°;N°5;2m³;£3"),
        ("cp1250", "Hrnek bílý;Konvice červená;Talíř"),
        ("cp1250", "Żółty kubek;Łyżka"),
        ("cp1250", "kőbögre;fűszer"),
        ("cp1253", "κούπα"),
        ("cp1254", "kaş\u0131k;şişe"),
        ("cp1257", "krūze;lėkštė"),
        ("koi8_r", "чай"),
        ("shift_jis", "マグカップ;急須"),
        ("gbk", "杯子;水壶"),
        ("cp850", "Müsli;Käse"),
        ("mac_roman", "café;crème"),
    ],
)
def test_a_legacy_code_page_is_read_right_or_refused(encoding, names, file):
    rows = "".join(f"{name},2,1,poisson,3\n" for name in names.split(";"))
    file("items.csv", f"item,price,cost,distribution,mean\n{rows}".encode(encoding))
    path = file("model.toml", MODEL)
    assert dcopt.load(path, encoding=encoding).items == tuple(names.split(";"))
    if encoding == "cp1252":
        assert dcopt.load(path).items == tuple(names.split(";"))
    else:
        with pytest.raises(dcopt.InputError, match="--encoding"):
            dcopt.load(path)


def with_cell(xml, prefixed=False, calculated=True):
    """A workbook in which this XML stands for the cell G3."""
    source, content = zipfile.ZipFile(io.BytesIO(workbook(ROWS))), io.BytesIO()
    with zipfile.ZipFile(content, "w") as target:
        for name in source.namelist():
            text = source.read(name).decode()
            if name.endswith("sheet2.xml"):
                text = re.sub(r'<c r="G3".*?</c>', xml, text)
                text = re.sub(r"<(/?)(?=\w)", r"<\1x:", text).replace("xmlns=", "xmlns:x=") if prefixed else text
            target.writestr(name, text.replace('fullCalcOnLoad="1"', "") if calculated else text)
    return content.getvalue()


@pytest.mark.parametrize("prefixed", [False, True])
@pytest.mark.parametrize(
    ("xml", "calculated", "value"),
    [
        ('<c r="G3"><f>3+4</f><v>7</v></c>', False, 7),
        ('<c r="G3"><f>3-3</f><v>0</v></c>', True, 0),
        ('<c r="G3" t="str"><f>""</f><v></v></c>', True, 0),
        ('<c r="G3"><f>3+4</f><v>0</v></c>', False, None),
        ('<c s="0" r="G3"><f>3+4</f></c>', True, None),
        ('<c r="G3" t="str"><f>3+4</f></c>', True, None),
        ('<c r="G3"><f t="shared" si="0"/><v/></c>', True, None),
    ],
)
def test_a_formula_counts_only_with_its_result(xml, calculated, value, prefixed, file):
    file("items.csv", with_cell(xml, prefixed, calculated))
    if value is None:
        with pytest.raises(dcopt.InputError, match="cell G3: the formula has no stored result"):
            dcopt.load(file("model.toml", MODEL))
    else:
        assert dcopt.load(file("model.toml", MODEL)).on_hand[1, 0] == value


def test_a_formula_from_xlsxwriter_is_not_zero(file, tmp_path):
    with xlsxwriter.Workbook(tmp_path / "items.csv") as book:
        sheet = book.add_worksheet()
        for at, row in enumerate(ROWS):
            sheet.write_row(at, 0, row)
        sheet.write_formula("G3", "=3+4")
    with pytest.raises(dcopt.InputError, match="cell G3"):
        dcopt.load(file("model.toml", MODEL))


def test_a_merged_range_has_its_value_in_every_cell(file):
    def merge(sheet):
        sheet["G3"] = 5
        for cells in ("A1:G1", "B3:B4", "G3:G4"):
            sheet.merge_cells(cells)

    file("items.csv", workbook([["Prices"], *ROWS], edit=merge))
    assert dcopt.load(file("model.toml", MODEL)).on_hand.tolist() == [[5], [5]]
