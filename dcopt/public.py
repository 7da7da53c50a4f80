"""The public names, each of which `dcopt` imports on first use from the module that is named here."""

from dcopt.analysis.comparison import Comparison, compare
from dcopt.analysis.convergence import Convergence, convergence
from dcopt.analysis.evaluation import Evaluation, evaluate, heuristic
from dcopt.analysis.paper.reproduction import Reproduction, reproduce
from dcopt.analysis.sweeps import Sweep, sweep, variants
from dcopt.analysis.validation import Validation, validate
from dcopt.backtesting.backtest import backtest
from dcopt.backtesting.result import Backtest
from dcopt.building.build import build
from dcopt.building.paper import paper_model
from dcopt.demand.counts import NegativeBinomial, Poisson
from dcopt.demand.families import Beta, Gamma, LogNormal, Normal, Triangular, Uniform, WorstCase
from dcopt.demand.quantiles import Quantiles
from dcopt.demand.samples import Samples
from dcopt.errors import DcoptError, InfeasibleError, InputError, NotApplicableError, SolverError, UnboundedError
from dcopt.files.models import example, load
from dcopt.files.orders import write_orders, write_purchase_orders
from dcopt.files.programs import export
from dcopt.files.results import write
from dcopt.files.saving import save
from dcopt.files.shop import write_shop
from dcopt.fitting.fit import fit
from dcopt.fitting.result import Fit
from dcopt.model.constraints import Budget, CVaR, FillRate, Linear, ServiceLevel
from dcopt.model.keys.assembly import Channel
from dcopt.model.model import Model
from dcopt.model.sampling import sample
from dcopt.periods.policy import Policy, policy
from dcopt.periods.simulation import Simulation, simulate
from dcopt.plans.plan import Plan
from dcopt.report.page import write_report
from dcopt.report.plots import plot
from dcopt.solving.closed_form import closed_form
from dcopt.solving.horizon.plan import HorizonPlan
from dcopt.solving.refine import refine
from dcopt.solving.solve import solve
from dcopt.solving.what_if.explanation import Explanation, explain

__all__ = [
    "Backtest", "Beta", "Budget", "CVaR", "Channel", "Comparison", "Convergence", "DcoptError", "Evaluation",
    "Explanation", "FillRate", "Fit", "Gamma", "HorizonPlan", "InfeasibleError", "InputError", "Linear", "LogNormal",
    "Model", "NegativeBinomial", "Normal", "NotApplicableError", "Plan", "Poisson", "Policy", "Quantiles",
    "Reproduction", "Samples", "ServiceLevel", "Simulation", "SolverError", "Sweep", "Triangular", "UnboundedError",
    "Uniform", "Validation", "WorstCase", "backtest", "build", "closed_form", "compare", "convergence", "evaluate",
    "example", "explain", "export", "fit", "heuristic", "load", "paper_model", "plot", "policy", "refine", "reproduce",
    "sample", "save", "simulate", "solve", "sweep", "validate", "variants", "write", "write_orders",
    "write_purchase_orders", "write_report", "write_shop",
]  # fmt: skip
