import csv
import os
import re
import shutil
import signal
import subprocess
import sys
import time

import pytest
from support import MODELS, REFERENCE, ROOT

import dcopt
from dcopt.cli.parser import COMMANDS
from dcopt.files.models import EXAMPLES

PAPER = MODELS / "paper.toml"
RESULTS = [
    ["solve", PAPER, "--samples", 50, "--confidence", 0.9],
    ["solve", MODELS / "catalogue.toml"],
    ["solve", MODELS / "season.toml", "--horizon", "inf", "--grid", 33],
    ["compare", MODELS / "tight_capacity.toml", "--samples", 50],
    ["evaluate", MODELS / "budget.toml", "--levels", "store=500,online=300"],
    ["heuristic", PAPER],
    ["variants", PAPER],
    ["sweep", MODELS / "budget.toml", "--vary", "constraints.cash.max=5000:20000:4"],
    ["validate", PAPER, "--draws", 4, "--range", "a1=0.1:0.15"],
    ["reproduce", "table1"],
    ["reproduce", "propositions"],
    ["policy", PAPER],
    [
        "simulate",
        PAPER,
        "--periods",
        3,
        "--paths",
        20,
        "--policy",
        "optimal,heuristic",
        "--levels",
        "store=500,online=300",
    ],
    ["fit", MODELS / "history.csv", "--model", MODELS / "prices.toml"],
]


@pytest.mark.parametrize("words", RESULTS, ids=lambda words: words[0])
def test_every_result_comes_as_a_table_json_csv_and_a_plot(words, run, tmp_path):
    shown, data, sheet = (
        run(*words, *more) for more in ([], ["--format", "json"], ["--format", "csv", "--plot", tmp_path / "p.png"])
    )
    assert (shown.code, data.code, sheet.code) == (0, 0, 0)
    assert "---" in shown.out
    assert list(data.json)[-2:] == ["rows", "warnings"]
    rows = list(csv.DictReader(sheet.out.splitlines()))
    assert [list(row) for row in rows] == [list(row) for row in data.json["rows"]]
    assert (tmp_path / "p.png").read_bytes().startswith(b"\x89PNG")


def test_the_json_of_solve(run):
    done = run(
        "solve",
        REFERENCE / "budget.toml",
        "--solver",
        "highs",
        "--backend",
        "pyomo",
        "--samples",
        500,
        "--format",
        "json",
    )
    plan = done.json
    assert [plan[key] for key in ("status", "method", "backend", "solver", "warnings")] == [
        "optimal",
        "saa",
        "pyomo",
        "highs",
        [],
    ]
    assert plan["profit"] == pytest.approx(9516.67, abs=0.1)
    assert (
        plan["objective"]
        == dcopt.solve(dcopt.load(REFERENCE / "budget.toml"), solver="highs", backend="pyomo", samples=500).objective
    )
    assert plan["gap"] < 1e-8
    assert list(plan["rows"][0]) == [
        "item",
        "channel",
        "level",
        "order",
        "service_level",
        "fill_rate",
        "expected_demand",
        "capacity_price",
    ]
    assert {"value", "binding", "shadow_price"} <= set(plan["constraints"]["cash"])
    assert done.err == ""


@pytest.mark.parametrize(
    ("old", "new", "code", "message"),
    [
        ("holding = 2", "holdng = 2", 2, "channels.store cannot be 'holdng'. Did you mean 'holding'?"),
        ("price = 36", "price = nan", 2, "channels.store.price must be a finite number"),
        ("price = 36", "price = -36", 2, "channels.store: price is -36, but must be at least 0"),
        ("price = 36", 'price = "36"', 2, "without quotes"),
        ("price = 36", "price = true", 2, "must be a number"),
        ("price = 36", "price = 36,5", 2, "The line reads: price = 36,5"),
        ("price = 36", "", 2, "channels.store: price is missing"),
        (
            "low = 150, high = 500",
            "low = 600, high = 500",
            2,
            "channels.store.base_demand: low is 600, but must be at most high",
        ),
        ("low = 150, high = 500", "low = 150, high = 500, sd = 3", 2, "cannot be 'sd'"),
        ("online = -0.05", "onlin = -0.05", 2, "Did you mean 'online'?"),
        ("cost = 20", "cost = 90", 2, "not concave"),
        ("on_hand = 0", "on_hand = -1", 2, "lost sales has no backlog"),
        ("discount = 0.9", "discount = 1.1", 2, "discount must be from 0 to 1"),
        ("discount = 0.9", "format = 2", 2, "reads format 1"),
        ("discount = 0.9", 'discount = 0.9\nitems = "none.csv"', 2, "none.csv: there is no such file"),
        ("discount = 0.9", "discount = 0.9\nseason = [1, -1]", 2, "entry 2 of season"),
        (
            "discount = 0.9",
            'discount = 0.9\n[constraints.x]\nkind = "linear"\nmin = 5000',
            3,
            "x must be at most 2,000",
        ),
        ("capacity = 1000", "stock_effect.store = 0.5\n#", 2, "only once"),
    ],
)
def test_a_bad_model_gets_one_message(old, new, code, message, run, file):
    done = run("solve", file("mine.toml", PAPER.read_text().replace(old, new, 1)))
    assert (done.code, done.out, done.err.count("\n")) == (code, "", 1)
    assert message in done.err
    assert code != 2 or "mine.toml" in done.err


@pytest.mark.parametrize(
    ("words", "code", "message"),
    [
        (["solve", PAPER, "--set", "a1=0.5,M1=inf"], 4, "channel 'store'"),
        (["solv", PAPER], 2, "Did you mean 'solve'?"),
        (["solve", PAPER, "--sample", 5], 2, "Did you mean '--samples'?"),
        (["solve", PAPER, "--samples", "many"], 2, "--samples"),
        (["solve", PAPER, "--samples", 10_000_000_000], 2, "pass the limit"),
        (["solve", PAPER, "--horizon", 2.5], 2, "whole number"),
        (["solve", PAPER, "--output", "plan.txt"], 2, "must end in .csv or .xlsx or .json"),
        (["solve", PAPER, "--output", "none/plan.csv"], 2, "no folder"),
        (["solve", MODELS], 2, "cannot be read"),
        (["solve", MODELS / "catalogue.csv"], 2, "a model is a TOML file"),
        (["solve", MODELS / "prices.toml"], 2, "`dcopt fit`"),
        (["example", "papr"], 2, "Did you mean 'paper'?"),
        (["evaluate", PAPER, "--levels", "store=5,online=x"], 2, "must be a number"),
        (["sweep", PAPER, "--vary", "store.price=1:2"], 2, "FROM:TO:STEPS"),
        (["sweep", PAPER, "--vary", "store.prise=30:40:3"], 2, "Did you mean 'price'?"),
        (["validate", PAPER, "--formula", "none.py:f"], 2, "no such file"),
        (["simulate", PAPER, "--policy", "best"], 2, "Choose from optimal"),
        (["simulate", PAPER, "--paths", 10**10], 2, "pass the limit"),
        ([], 2, "COMMAND"),
    ],
)
def test_bad_flags_get_one_message(words, code, message, run):
    done = run(*words)
    assert (done.code, done.out, done.err.count("\n")) == (code, "", 1)
    assert message in done.err


def test_an_input_is_never_overwritten(run, tmp_path):
    shutil.copytree(MODELS, tmp_path, dirs_exist_ok=True)
    (tmp_path / "link.csv").symlink_to(tmp_path / "catalogue.csv")
    shutil.copy(tmp_path / "history.csv", tmp_path / "new.items.csv")
    before = {path: path.read_bytes() for path in tmp_path.glob("*.*")}
    for words in (
        ["solve", tmp_path / "catalogue.toml", "--output", tmp_path / "link.csv"],
        ["fit", tmp_path / "history.csv", "--model", tmp_path / "prices.toml", "--output", tmp_path / "prices.toml"],
        ["fit", tmp_path / "new.items.csv", "--model", tmp_path / "prices.toml", "--output", tmp_path / "new.toml"],
        ["validate", tmp_path / "paper.toml", "--counterexample", tmp_path / "paper.toml"],
    ):
        assert "is one of the inputs" in run(*words).err
    assert {path: path.read_bytes() for path in tmp_path.glob("*.*")} == before


def test_a_long_plan_is_summarised_and_written_whole(run, file, tmp_path):
    file(
        "items.csv",
        "item,channel,price,cost,unmet,distribution,mean\n"
        + "".join(f"i{n},shop,3,1,lost,poisson,9\n" for n in range(500)),
    )
    done = run("solve", file("model.toml", 'discount = 0\nitems = "items.csv"'), "--output", tmp_path / "plan.csv")
    assert "480 more rows" in done.out
    assert "Cost of the orders: 5,000.00" in done.out
    assert len((tmp_path / "plan.csv").read_text().splitlines()) == 501


@pytest.mark.parametrize("name", EXAMPLES)
def test_each_example_is_commented_and_packaged(name, run):
    assert run("example", name).out == (MODELS / f"{name}.toml").read_text()
    assert run("example", name).out.startswith("# ")
    assert f'"dcopt/examples/{name}.toml"' in (ROOT / "pyproject.toml").read_text()


@pytest.mark.parametrize("command", [*COMMANDS, "--version"])
def test_help(command, run, capsys):
    with pytest.raises(SystemExit, match="0"):
        run(command, "--help")
    assert capsys.readouterr().out.startswith(
        f"usage: dcopt {command}" if command in COMMANDS else f"dcopt {dcopt.__version__}"
    )


@pytest.mark.skipif(sys.platform == "win32", reason="needs a pseudo-terminal")
def test_a_long_run_shows_progress_and_ends_on_ctrl_c():
    import pty

    ours, theirs = pty.openpty()
    words = [sys.executable, "-m", "dcopt", "simulate", PAPER, "--periods", "1000000"]
    with subprocess.Popen(
        words, stdout=subprocess.PIPE, stderr=theirs, preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL)
    ) as process:
        os.close(theirs)
        seen, deadline = b"", time.monotonic() + 60
        while b"simulating period" not in seen and time.monotonic() < deadline:
            seen += os.read(ours, 1000)
        process.send_signal(signal.SIGINT)
        assert (process.wait(30), process.stdout.read()) == (130, b"")
    seen += os.read(ours, 10_000)
    os.close(ours)
    assert b"simulating period" in seen
    assert seen.strip().endswith(b"dcopt: interrupted")


def test_every_policy_given_is_played(run, file):
    function = f"{file('mine.py', 'def hold(stock, period): return stock')}:hold"
    levels = ["--levels", "store=500,online=300", "--levels", "store=600,online=400"]
    done = run("simulate", PAPER, "--periods", 2, "--policy", function, *levels, "--format", "json")
    assert list(done.json["policies"]) == ["hold", *levels[1::2]]


def test_help_lists_each_command_once_under_its_use(run, capsys):
    with pytest.raises(SystemExit, match="0"):
        run("--help")
    groups = capsys.readouterr().out.split("\n\n")[2:5]
    assert [group.split()[0] for group in groups] == ["planning:", "adding", "validating"]
    assert sorted(re.findall(r"^  (\w+)", "\n".join(groups), re.MULTILINE)) == sorted(COMMANDS)
