"""What a short run does not load, since loading is nearly all of its time."""

import subprocess
import sys

import pytest
from support import ROOT

LIBRARIES = ("cvxpy", "highspy", "jinja2", "matplotlib", "openpyxl", "pandas", "pyarrow", "pyomo", "xlsxwriter")
OTHER_WORK = (
    "dcopt.analysis.evaluation",
    "dcopt.backtesting",
    "dcopt.fitting",
    "dcopt.histories",
    "dcopt.periods",
    "dcopt.report.page",
    "dcopt.solving.horizon",
)
SOLVERS = ("dcopt.solving.native", "dcopt.solving.general.session")


def loaded_by(code):
    script = f"import sys\n{code}\nprint(*sys.modules, file=sys.stderr)"
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, cwd=ROOT, check=True, text=True)
    return set(done.stderr.split())


@pytest.mark.parametrize(
    "code",
    [
        "from dcopt.cli import main; assert main(['solve', 'models/paper.toml']) == 0",
        "import dcopt; dcopt.solve(dcopt.load('models/paper.toml'))",
    ],
)
def test_the_closed_form_loads_no_solver_and_no_large_library(code):
    loaded = loaded_by(code)
    assert "dcopt.solving.closed_form" in loaded
    assert loaded & {"scipy", *LIBRARIES, *OTHER_WORK, *SOLVERS} == set()


def test_large_files_need_arrow_but_not_pandas(tmp_path):
    lines = (f"an item with a long name {at:08},9,4,poisson,5\n" for at in range(25_000))
    (tmp_path / "items.csv").write_text("item,price,cost,distribution,mean\n" + "".join(lines))
    (tmp_path / "model.toml").write_text('discount = 0.9\nitems = "items.csv"\n[channels.shop]\nunmet = "lost"\n')
    words = ["solve", str(tmp_path / "model.toml"), "--orders", str(tmp_path / "orders.csv")]
    loaded = loaded_by(f"from dcopt.cli import main; assert main({words}) == 0")
    assert loaded & {"pyarrow.csv", "pyarrow.compute", "pandas"} == {"pyarrow.csv", "pyarrow.compute"}
