__version__ = "1.0.0"
from dcopt.errors import *
from dcopt.model.build import build, Channel
from dcopt.model.paths import paper_model
from dcopt.model.families import *
from dcopt.model.samples import Samples
from dcopt.model.constraints import *
from dcopt.model.problem import sample
from dcopt.solving.route import solve
from dcopt.solving.enlarged import refine
from dcopt.files.models import load, save
