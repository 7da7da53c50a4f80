"""What a user would write by hand for whole packs in one channel: one binary for each pack that is worth having."""

import numpy as np
from scipy import sparse, stats

GAP = 1e-6


def packs_of(model, rows):
    """The profit of ordering nothing; and for each pack that would add to it, its item and what it adds."""
    mean, variance = rows["mean"].to_numpy(), rows["sd"].to_numpy() ** 2
    size, share, cover = mean**2 / (variance - mean), mean / variance, 1 - model.stock_effect[:, 0, 0]
    margin, overage, mismatch, stock, pack = (
        each[:, 0] for each in (model.margin, model.overage, model.mismatch, model.on_hand, model.case_pack)
    )

    def profit(item, packs):
        level = stock[item] + packs * pack[item]
        z, r, p = cover[item] * level, size[item], share[item]
        short = mean[item] * stats.nbinom.sf(z - 1, r + 1, p) - z * stats.nbinom.sf(z, r, p)
        surplus = z - mean[item]
        return margin[item] * (level - surplus) - overage[item] * surplus - mismatch[item] * short

    ratio = np.minimum((mismatch - margin - overage + margin / cover) / mismatch, 1 - 1e-9)
    counts = np.ceil(np.maximum(stats.nbinom.ppf(ratio, size, share) / cover - stock, 0) / pack).astype(int)
    item = np.repeat(np.arange(mean.size), counts)
    before = np.arange(item.size) - np.repeat(np.cumsum(counts) - counts, counts)
    gains = profit(item, before + 1) - profit(item, before)
    return profit(np.arange(mean.size), 0).sum(), item[gains > 0], gains[gains > 0]


def solve_packs(model, rows, limits, solver, presolve):
    """The profit. `limits` are pairs of a weight for each unit ordered and a maximum. Packs gain less and less."""
    base, item, gains = packs_of(model, rows)
    weights = np.array([(each * model.case_pack[:, 0])[item] for each, _ in limits])
    return {"HiGHS": _highs, "CP-SAT": _cp_sat}[solver](base, gains, weights, [most for _, most in limits], presolve)


def _highs(base, gains, weights, most, presolve):
    import highspy

    highs, matrix, every = highspy.Highs(), sparse.csr_array(weights), np.arange(gains.size, dtype=np.int32)
    for option, value in {"output_flag": False, "mip_rel_gap": GAP, "presolve": "on" if presolve else "off"}.items():
        highs.setOptionValue(option, value)
    highs.addVars(gains.size, np.zeros(gains.size), np.ones(gains.size))
    highs.changeColsCost(gains.size, every, -gains)
    highs.changeColsIntegrality(gains.size, every, np.ones(gains.size, np.uint8))
    highs.changeObjectiveOffset(-base)
    lowest = np.full(len(most), -np.inf)
    highs.addRows(len(most), lowest, np.array(most), matrix.nnz, matrix.indptr[:-1], matrix.indices, matrix.data)
    highs.run()
    return -highs.getObjectiveValue()


def _cp_sat(base, gains, weights, most, presolve):
    from ortools.sat.python import cp_model

    program, solver = cp_model.CpModel(), cp_model.CpSolver()
    taken = [program.new_bool_var("") for _ in gains]
    for row, limit in zip(np.round(100 * weights).astype(int).tolist(), most, strict=True):  # in cents
        program.add(cp_model.LinearExpr.weighted_sum(taken, row) <= int(100 * limit))
    program.maximize(cp_model.LinearExpr.weighted_sum(taken, gains.tolist()) + base)
    solver.parameters.relative_gap_limit, solver.parameters.cp_model_presolve = GAP, presolve
    solver.solve(program)
    return solver.objective_value
