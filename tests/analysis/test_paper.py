import numpy as np
import pytest

import dcopt
from dcopt.analysis.paper.studies import Instances


@pytest.fixture(scope="module")
def rows():
    return dcopt.reproduce(seeds=5).rows


def test_the_studies_against_the_print(rows):
    def of(study):
        return [row for row in rows if row["study"] == study]

    assert not any(row["agrees"] for row in of("table1"))
    assert [row["computed"] for row in of("table1") if row["quantity"].endswith("0.05")] == pytest.approx(
        [592.55, 388.536], abs=0.01
    )
    counts = [row for row in of("table3") + of("table4") if len(row["quantity"]) <= 2]
    assert len(counts) == 40
    for row in counts:  # two independent binomial counts
        assert abs(row["computed"] - row["printed"]) <= 4 * np.sqrt(
            2 * max(row["mean"], 1) * (1 - row["mean"] / 10_000)
        )
        assert row["agrees"]
    assert [row["agrees"] for row in of("table3") if row["quantity"] == "rho2 max"][2:] == [False, False]
    aside, solved = (
        [r["computed"] for r in of("table3") if r["quantity"] == q] for q in ("set aside", "set aside, at capacity")
    )
    assert aside == solved
    assert 250 < min(aside) <= max(aside) < 550
    assert np.all(np.diff([row["mean"] for row in of("figure1") if "y1" in row["quantity"]]) < 0)
    assert {row["computed"] for row in of("propositions")[1::2]} == {0}
    assert min(row["computed"] for row in of("propositions")[::2]) > 20_000


def test_the_proposition_check_can_fail():
    instances = Instances(0, 200, 0)
    instances.optimal = instances.optimal._replace(levels=instances.optimal.levels + 1)
    assert instances.propositions()["1: a1 raises y1*, lowers y2* (broken)"] > 100


def test_the_studies_formula_agrees_with_a_solver():
    instances = Instances(3, 40, 0)
    kept = instances.optimal.applies
    assert dcopt.solve(instances.model, solver="highs").levels[kept] == pytest.approx(
        instances.optimal.levels[kept], abs=0.05
    )
