from types import SimpleNamespace

import numpy as np
import pytest
from support import VARIANTS, cash_flows, table2

import dcopt


def printed_profit(s, y1, y2):
    """C+ as the paper prints it, for uniform demand."""

    def short(z, low, high):
        return (low + high) / 2 - z if z < low else max(high - z, 0) ** 2 / (2 * (high - low))

    g, d1, d2 = 0.9, s.a1 * y1 - s.b1 * y2, -s.a2 * y1 + s.b2 * y2
    mean1, mean2 = d1 + (s.v1 + s.u1) / 2, d2 + (s.v2 + s.u2) / 2
    short1, short2 = short(y1 - d1, s.v1, s.u1), short(y2 - d2, s.v2, s.u2)
    left1, left2 = y1 - mean1 + short1, y2 - mean2 + short2
    store = -(s.r1 + s.l1) * short1 - (s.h1 - g * s.c1) * left1 + s.r1 * mean1 - s.c1 * y1
    return store - ((1 - g) * s.r2 + s.l2) * short2 - s.h2 * left2 + (s.r2 - g * s.c2) * mean2 - s.c2 * (1 - g) * y2


@pytest.mark.parametrize("seed", range(20))
def test_profit_is_the_papers_printed_formula(seed):
    rng = np.random.default_rng(seed)
    symbols, levels = table2(rng), rng.uniform(0, 900, 2)
    result = dcopt.evaluate(dcopt.paper_model(**symbols), levels)
    assert result.profit == pytest.approx(printed_profit(SimpleNamespace(**symbols), *levels), rel=1e-12)


@pytest.mark.parametrize(("store", "online"), VARIANTS)
def test_profit_and_its_parts_match_the_books(store, online):
    values = np.array([[160.0, 300, 480], [390, 200, 170]])
    model = dcopt.paper_model(unmet1=store, unmet2=online, eps1=dcopt.Samples(values[0]), eps2=dcopt.Samples(values[1]))
    result = dcopt.evaluate(model, [420, 260])
    revenue, *costs = result.parts.values()
    assert result.profit == pytest.approx(cash_flows(model, result.levels, values[None]).mean())
    assert revenue - sum(costs) == pytest.approx(result.profit)
    assert result.parts["holding"] == pytest.approx(2 * (189 + 49) / 3 + 1.5 * (55 + 85) / 3)
    assert result.parts["penalties"] == pytest.approx(36 * 131 / 3 + 24 * 135 / 3)


def test_the_levels_of_the_printed_table_1():
    result = dcopt.evaluate(dcopt.paper_model(), {"online": 169.39, "store": 345.69})
    assert result.profit == pytest.approx(4310.694, abs=1e-3)
    assert result.service_level[0] == pytest.approx([0.386, 0.079], abs=1e-3)
