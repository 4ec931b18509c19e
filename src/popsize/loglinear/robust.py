"""The default answer: an estimate that takes no one model as certain, and how far off it could still be."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
import pandas as pd

from popsize import display
from popsize.limits import check_level
from popsize.loglinear.design import fixed_terms
from popsize.loglinear.intervals import normal_quantile
from popsize.loglinear.refits import strata_groups
from popsize.loglinear.result import Fit
from popsize.loglinear.selection import select
from popsize.loglinear.shrinkage import Prior, fit_with_priors

if TYPE_CHECKING:
    from popsize.loglinear.linalg import Matrix
    from popsize.loglinear.numeric_result import NumericFit
    from popsize.tables import Floats

BEST_MODEL_WEIGHT = 0.25
_MOST_DISAGREEMENT = 3.0  # in logs; a best model further off than this has run to zero or near infinity

# The log of (truly missed / estimated missed) in real registers, net of the robust interval's own variance.
# `python -m benchmarks coverage` measures both; docs/methods.md says how.
HIDDEN_WITH_TWO = Prior(0.47, 1.19)
HIDDEN_WITH_MORE = Prior(0.43, 0.50)


@dataclass(frozen=True, eq=False)
class RobustEstimate:
    """The population without trust in any one model, as `popsize.estimate` gives it.

    Attributes
    ----------
    population
        The estimate.
    lower, upper
        The robust interval. It allows for chance, and for dependence that chance can hide.
    range_lower, range_upper
        The plausible range. It allows too for the interaction of all registers, which no table can show.
    level, method, registers, odds_ratios
        The confidence level, the method in a few words, the number of registers, and the fixed terms.
    log_variance
        The variance of the log of the number missed, from which the robust interval comes.
    by
        The same five figures for each group that was asked for.

    Examples
    --------
    >>> import popsize
    >>> table = popsize.CaptureTable.from_counts(["A", "B"], {"11": 200, "10": 400, "01": 200})
    >>> robust = popsize.estimate(table).robust
    >>> round(robust.population), robust.range_lower <= robust.lower < robust.upper < robust.range_upper
    (1200, True)
    """

    population: float
    lower: float
    upper: float
    range_lower: float
    range_upper: float
    level: float
    registers: int
    odds_ratios: Mapping[str, float]
    log_variance: float
    by: pd.DataFrame = field(repr=False)
    method: ClassVar[str] = "all pairs under a prior, blended with the best model by BIC"

    def statements(self) -> list[tuple[str, str, str]]:
        """The estimate, the interval and the range: each as a label, its figures, and what it allows for."""
        if self.registers == 2:
            estimate = "Takes the two registers as independent, which their table cannot check."
            interval = "Allows for chance, but not for error in that assumption."
            plausible = (
                "Allows too for dependence as strong as in other real registers. With two registers the "
                "range rests on that experience alone, and not on your data."
            )
        else:
            estimate = "Takes no pair of registers as independent, and no one model as certain."
            interval = "Allows for chance, and for dependence that chance can hide."
            plausible = (
                "Allows too for dependence that no table can show, as strong as in other real registers."
            )
        if self.odds_ratios:
            estimate = f"Apart from the odds ratios that you fixed, t{estimate[1:]}"
        return [
            ("Robust estimate", f"{self.population:,.0f}", estimate),
            (f"{100 * self.level:g}% robust interval", f"{self.lower:,.0f} to {self.upper:,.0f}", interval),
            ("Plausible range", f"{self.range_lower:,.0f} to {self.range_upper:,.0f}", plausible),
        ]

    def to_dict(self) -> dict[str, Any]:
        """Plain values, as under `robust` in the JSON."""
        names = ("population", "lower", "upper", "range_lower", "range_upper", "level", "method")
        groups = {"by": self.by.to_dict("records")} if len(self.by) else {}
        return {name: getattr(self, name) for name in names} | groups

    def _repr_markdown_(self) -> str:
        frame = pd.DataFrame(self.statements(), columns=["Statement", "People", "Meaning"])
        return display.markdown("Population", frame, *([self.by] if len(self.by) else []), formats=",.0f")


def robust_estimate(best: Fit | NumericFit, level: float = 0.95, by: Sequence[str] = ()) -> RobustEstimate:
    """Blend the best single model with the one that keeps every pair, and widen by their disagreement."""
    level = check_level(level)
    chosen = best if isinstance(best, Fit) else select(best.banded(), odds_ratios=best.odds_ratios)
    table, posterior = chosen.table, fit_with_priors(chosen)

    everyone = np.ones((len(posterior.missed), 1))
    missed, variance = _blend(*posterior.totals(everyone), np.array([best.missed]))
    total = limits(best.observed, missed, variance, level, *_hidden(chosen, posterior.missed, everyone))
    groups = pd.DataFrame()
    if by:
        groups, grouping = best.by(by), strata_groups(table, by)[1]
        shares, variances = _blend(*posterior.totals(grouping), groups["missed"].to_numpy())
        observed, hidden = groups["observed"].to_numpy(), _hidden(chosen, posterior.missed, grouping)
        figures = limits(observed, shares * missed / shares.sum(), variances, level, *hidden)
        groups = groups[list(by)].join(pd.DataFrame(figures))
    return RobustEstimate(
        **{name: float(values[0]) for name, values in total.items()},
        level=level,
        registers=len(table.registers),
        odds_ratios=best.odds_ratios,
        log_variance=float(variance[0]),
        by=groups,
    )


def _hidden(chosen: Fit, missed: Floats, grouping: Matrix) -> tuple[Floats, Floats]:
    """The range's centre and spread for each group.

    A stratum that at most two registers cover is as uncertain as a table of two, however many there are.
    """
    table = chosen.table
    thin = table.covered.reshape(-1, len(missed)).sum(axis=0) <= 2**2
    share = ((missed * thin) @ grouping) / np.maximum(missed @ grouping, 1e-300)
    centre, spread = np.outer(HIDDEN_WITH_TWO, share) + np.outer(HIDDEN_WITH_MORE, 1 - share)
    if tuple(range(len(table.registers))) in fixed_terms(table, chosen.odds_ratios):
        centre[:] = 0  # the user has said where the highest interaction lies
    return centre, spread


def hidden_dependence(registers: int) -> Prior:
    return HIDDEN_WITH_TWO if registers == 2 else HIDDEN_WITH_MORE


def plausible_odds_ratios(registers: int, level: float = 0.95) -> tuple[float, float]:
    """The range of the interaction of all the registers, θ, that real registers have shown.

    θ multiplies the number missed if the registers are even in number, and divides it if they are odd.
    """
    centre, spread = hidden_dependence(registers)
    reach, centre = normal_quantile(level) * spread, centre * (-1) ** registers
    return math.exp(min(centre - reach, 0)), math.exp(max(centre + reach, 0))


def limits(
    observed: float | Floats, missed: Floats, variance: Floats, level: float, centre: Floats, spread: Floats
) -> dict[str, Floats]:
    """The population with its robust interval and its plausible range, which always holds the interval."""
    lower, upper = _missed_limits(missed, variance, level)
    least, most = _missed_limits(missed * np.exp(centre), variance + spread**2, level)
    return {
        "population": observed + missed,
        "lower": observed + lower,
        "upper": observed + upper,
        "range_lower": observed + np.minimum(least, lower),
        "range_upper": observed + np.maximum(most, upper),
    }


def _blend(missed: Floats, variance: Floats, best: Floats) -> tuple[Floats, Floats]:
    """Mix two estimates on the log scale. Their disagreement adds to the variance, as in any mixture."""
    with np.errstate(divide="ignore", invalid="ignore"):
        gap = np.nan_to_num(np.log(best / missed)).clip(-_MOST_DISAGREEMENT, _MOST_DISAGREEMENT)
    weight = BEST_MODEL_WEIGHT
    return missed * np.exp(weight * gap), variance + weight * (1 - weight) * gap**2


def _missed_limits(missed: Floats, variance: Floats, level: float) -> tuple[Floats, Floats]:
    """Limits for the people really missed: a Poisson count whose mean is log-normal.

    On each side the two distances are added as squares, which is right wherever one of them dominates.
    """
    z = normal_quantile(level)
    factor, chance = np.exp(np.minimum(z * np.sqrt(variance), 30)), z * np.sqrt(missed)
    below, above = np.hypot(missed - missed / factor, chance), np.hypot(missed * factor - missed, chance)
    return np.maximum(missed - below, 0), missed + above
