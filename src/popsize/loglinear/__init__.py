"""Log-linear capture-recapture models: one likelihood, one solver, one result type."""

from popsize.loglinear.bca import bootstrap_search
from popsize.loglinear.bias import correct_bias
from popsize.loglinear.bootstrap import Bootstrap, Interval
from popsize.loglinear.fitting import complete, fit
from popsize.loglinear.missing import maximal_model
from popsize.loglinear.numeric import fit_numeric
from popsize.loglinear.numeric_result import NumericFit
from popsize.loglinear.refits import Estimates, fit_counts
from popsize.loglinear.result import Fit
from popsize.loglinear.selection import rank_models, select
from popsize.loglinear.terms import Model

__all__ = [
    "Bootstrap",
    "Estimates",
    "Fit",
    "Interval",
    "Model",
    "NumericFit",
    "bootstrap_search",
    "complete",
    "correct_bias",
    "fit",
    "fit_counts",
    "fit_numeric",
    "maximal_model",
    "rank_models",
    "select",
]
