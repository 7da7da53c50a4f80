"""What a user would write by hand for whole packs in several channels: counts of packs, and pieces of shortages."""

import numpy as np
from scipy import sparse, stats

GAP = 1e-6
_TAIL = 1e-7  # the chance of demand beyond the last piece


def program(model, rows, limits):
    """Maximise over packs and then shortages, by item and channel. `limits` are weights on those orders, and maxima."""
    mean, sd = (rows.pivot(index="item", columns="channel")[key][list(model.channels)] for key in ("mean", "sd"))
    mean, variance = mean.to_numpy().ravel(), sd.to_numpy().ravel() ** 2
    size, share = mean**2 / (variance - mean), mean / variance
    margin, overage, mismatch, stock, pack = (
        each.ravel() for each in (model.margin, model.overage, model.mismatch, model.on_hand, model.case_pack)
    )
    cover = sparse.block_diag(list(np.eye(model.shape[1]) - model.stock_effect), format="csr")
    counts = stats.nbinom.isf(_TAIL, size, share).astype(int) + 2
    row = np.repeat(np.arange(mean.size), counts)
    n = np.arange(row.size) - np.repeat(np.cumsum(counts) - counts, counts) - 1
    risk = stats.nbinom.sf(n, size[row], share[row])  # shortage ≥ E(demand; demand > n) − risk × cover
    tail = mean[row] * stats.nbinom.sf(n - 1, size[row] + 1, share[row])
    pieces = sparse.diags_array(risk) @ cover[row]
    weights = sparse.csr_array(np.array([each.ravel() * pack for each, _ in limits]))
    matrix = sparse.block_array(
        [[pieces @ sparse.diags_array(pack), sparse.eye_array(mean.size, format="csr")[row]], [-weights, None]]
    )
    lowest = np.concatenate([tail - pieces @ stock, [-most for _, most in limits]])
    on_level = margin - cover.T @ (margin + overage)
    constant = on_level @ stock + (margin + overage) @ mean
    highest = np.concatenate([np.ceil(2 * counts / pack), 2 * counts])
    return constant, np.concatenate([on_level * pack, -mismatch]), highest, matrix.tocsr(), lowest


def solve_channels(model, rows, limits, solver, presolve):
    """The profit."""
    return {"HiGHS": _highs, "CP-SAT": _cp_sat}[solver](*program(model, rows, limits), presolve)


def _highs(constant, gains, highest, matrix, lowest, presolve):
    import highspy

    highs, every = highspy.Highs(), np.arange(gains.size, dtype=np.int32)
    for option, value in {"output_flag": False, "mip_rel_gap": GAP, "presolve": "on" if presolve else "off"}.items():
        highs.setOptionValue(option, value)
    highs.addVars(gains.size, np.zeros(gains.size), highest)
    highs.changeColsCost(gains.size, every, -gains)
    highs.changeColsIntegrality(gains.size, every, (every < gains.size // 2).astype(np.uint8))
    highs.changeObjectiveOffset(-constant)
    unbounded = np.full(lowest.size, np.inf)
    highs.addRows(lowest.size, lowest, unbounded, matrix.nnz, matrix.indptr[:-1], matrix.indices, matrix.data)
    highs.run()
    return -highs.getObjectiveValue()


def _cp_sat(constant, gains, highest, matrix, lowest, presolve):
    from ortools.linear_solver.python import model_builder

    built, solver = model_builder.Model(), model_builder.Solver("sat")
    unbounded = np.full(lowest.size, np.inf)
    built.helper.fill_model_from_sparse_data(0 * highest, highest, gains, lowest, unbounded, sparse.csr_matrix(matrix))
    for column in range(gains.size // 2):
        built.helper.set_var_integrality(column, True)
    built.helper.set_maximize(True)
    built.helper.set_objective_offset(constant)
    scaling = "mip_var_scaling:1e5, mip_max_bound:1e10"  # shortages become whole numbers
    solver.set_solver_specific_parameters(f"{scaling}, relative_gap_limit:{GAP}, cp_model_presolve:{int(presolve)}")
    solver.solve(built)
    return solver.objective_value
