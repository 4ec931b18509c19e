"""An estimate with its rivals, its strata, and its response to each violated assumption."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from popsize.analysis.disclosure import Disclosure
from popsize.errors import InputError
from popsize.estimation import Estimate, refits_quickly
from popsize.loglinear import Fit, Interval
from popsize.loglinear.design import fixed_terms
from popsize.loglinear.robust import plausible_odds_ratios
from popsize.loglinear.selection import CLOSE_BIC, has_few_models, rank_rivals
from popsize.opinions import METHODS
from popsize.publishing import values
from popsize.sensitivity import (
    JointInterval,
    headline_coverage,
    joint_interval,
    tipping,
    vary_borrowing,
    vary_together,
)
from popsize.sensitivity.vary import BETAS
from popsize.sensitivity.violations import Violations
from popsize.tables import match_name

JOINT_DRAWS = 2_000
LARGE_TABLE_DRAWS = 400
GRIDS = {
    "odds_ratio": (1 / 4, 1 / 2, 2 / 3, 1, 3 / 2, 2, 4),
    "beta": BETAS,
    "gamma": (1, 0.9, 0.8, 0.7, 0.6, 0.5),
}
ILLUSTRATIVE_BETA = (0.9, 1.1)
Span = tuple[float, float]


@dataclass(frozen=True)
class Doubts:
    """How far each assumption may be off, in which register, and the population at which it matters.

    `theta` and `beta` are None where the user leaves them to the report.
    """

    theta: Span | None
    beta: Span | None
    gamma: Span
    adjust: str | None
    threshold: float | None
    borrowing: Span

    @classmethod
    def checked(
        cls, theta: Any, beta: Any, gamma: Any, adjust: Any, threshold: Any, borrowing: Any = (0.5, 2)
    ) -> Doubts:
        def span(name: str, given: Any, least: float, most: float) -> Span:
            if len(ends := values.numbers(name, given, least, most)) > 2:
                raise InputError(
                    f"Parameter {name} is one number, or the two ends of a range; got {given!r}."
                )
            return min(ends), max(ends)

        return cls(
            None if theta is None else span("theta", theta, 1e-3, 1e3),
            None if beta is None else span("beta", beta, 0, 1e3),
            span("gamma", gamma, 0, 1),
            None if adjust is None else str(adjust),
            None if threshold is None else values.number("threshold", threshold, 0, exclusive=True),
            span("borrowing", borrowing, 1e-3, 1e3),
        )


def names(given: Any) -> Sequence[str] | None:
    """A list of names from a notebook parameter, which papermill may have passed as text or a number."""
    return None if given is None else [str(name) for name in values.items("names", given, empty=True)]


class Findings:
    """Everything in the report. Each part is computed when it is first asked for.

    `estimate` and `fit` are exact. All else has been through `disclosure`, and may be shown.
    """

    def __init__(
        self, estimate: Estimate, doubts: Doubts, replicates: int, seed: int, min_cell: int | None = None
    ) -> None:
        self.estimate, self.fit, self.doubts, self.seed = estimate, estimate.fit, doubts, seed
        self.disclosure = Disclosure(min_cell)
        self.table = self.disclosure.table(self.fit.table)
        self.draws = min(replicates, JOINT_DRAWS if refits_quickly(self.fit) else LARGE_TABLE_DRAWS)
        self.theta = doubts.theta or self._plausible_theta()

        named = match_name(doubts.adjust, self.table.registers, "register") if doubts.adjust else None
        linkage = estimate.linkage if doubts.beta is None else None
        self.violations = Violations(self.fit, register=named or (linkage.register if linkage else None))
        self.register = self.violations.adjustment.register
        self.beta_limits = lowest, highest = self.violations.allowed("beta")
        self.beta, self.beta_from_linkage = doubts.beta or ILLUSTRATIVE_BETA, False
        if linkage and linkage.register == self.register:
            self.beta, self.beta_from_linkage = tuple(np.clip(linkage.beta, lowest, highest)), True
        if self.beta[1] < lowest or self.beta[0] > highest:
            raise InputError(
                f"For {self.register} this table allows beta from {lowest:.3g} to {highest:.3g} only."
            )
        if min_cell:
            self.beta_limits = 0, math.inf  # the true limits are ratios of cells

    def _plausible_theta(self) -> Span:
        """The range seen in real registers; around the user's own value, if the fit has one."""
        registers = len(self.table.registers)
        low, high = plausible_odds_ratios(registers, self.estimate.level)
        if tuple(range(registers)) in fixed_terms(self.table, self.fit.odds_ratios):
            return math.sqrt(low / high), math.sqrt(high / low)
        return low, high

    def summary(self) -> dict[str, Any]:
        """What `--json` prints. The exact implied coverage, times a total, would give the overlap back."""
        shown = self.disclosure.value(self.estimate.summary())
        coverage = headline_coverage(self.table)
        return {**shown, "implied_coverage": None if math.isnan(coverage) else coverage}

    @cached_property
    def estimates(self) -> pd.DataFrame:
        """Every estimate of the whole population, with its limits, under a short key."""
        result, rows = self.estimate, {}
        if robust := result.robust:
            rows["robust"] = "Robust estimate", robust.population, robust.lower, robust.upper
            rows["range"] = "Plausible range", math.nan, robust.range_lower, robust.range_upper
        limits = result.interval or (math.nan, math.nan)
        rows["model"] = "Best single model" if robust else "The model given", self.fit.population, *limits
        if linkage := result.linkage:
            rows["linkage"] = "Model with links mended", linkage.population, linkage.lower, linkage.upper
        rows["joint"] = "Model with θ, β, γ in doubt", math.nan, *self.joint.interval
        for method, opinion in result.second_opinions.items():
            rows[method] = METHODS[method].capitalize(), opinion.population, opinion.lower, opinion.upper
        columns = ["estimate", "population", "lower", "upper"]
        return self.disclosure.frame(pd.DataFrame.from_dict(rows, "index", columns=columns))

    @cached_property
    def rivals(self) -> pd.DataFrame:
        """Models by BIC: all of them for a few variables, or else those one term from the model used."""
        used, figures = str(self.fit.model), ["parameters", "deviance", "df", "bic", "missed", "population"]
        frame = pd.DataFrame([{"model": used, **{name: getattr(self.fit, name) for name in figures}}])
        if isinstance(self.fit, Fit):
            others = rank_rivals(self.fit).query("status_code == 0")[frame.columns]
            frame = pd.concat([frame, others]).drop_duplicates("model")
        frame = frame.sort_values("bic", key=lambda bic: bic.round(6), kind="stable", ignore_index=True)
        behind = frame["bic"] - frame["bic"].min()
        return self.disclosure.frame(frame.assign(behind=behind, used=frame["model"] == used))

    @property
    def all_models_ranked(self) -> bool:
        return has_few_models(self.table)

    @property
    def close_rivals(self) -> pd.DataFrame:
        """The other models that fit better than the one used, or nearly as well."""
        behind, used = self.rivals["behind"], self.rivals["used"]
        return self.rivals[(behind <= behind[used].item() + CLOSE_BIC) & ~used]

    @cached_property
    def strata(self) -> pd.DataFrame:
        """Everyone, then the groups that were asked for, or else the levels of each covariate in turn."""
        result = self.estimate
        everyone = {name: getattr(self.fit, name) for name in ("observed", "missed", "population")}
        everyone |= result.interval._asdict() if result.interval else {}
        parts = [pd.DataFrame([{"group": "everyone", **everyone}])]
        if len(result.by):
            parts.append(_labelled(result.by))
        for name in () if len(result.by) else self.table.covariates:
            frame = self.fit.by(name)
            if result.method == "bootstrap":
                samples = self.fit.bootstrap(result.resampling["replicates"], self.seed, [name])
                frame[["lower", "upper"]] = samples.by(result.level)[["lower", "upper"]]
            elif result.interval:
                frame = self.fit.by(name, level=result.level)
            parts.append(_labelled(frame))
        return self.disclosure.frame(pd.concat(parts, ignore_index=True))

    @property
    def robust_strata(self) -> pd.DataFrame | None:
        robust = self.estimate.robust
        return self.disclosure.frame(_labelled(robust.by)) if robust and len(robust.by) else None

    def curve(self, rate: str) -> pd.DataFrame:
        """The estimate along one of `odds_ratio`, `beta` and `gamma`, with the other two at 1."""
        grids = [GRIDS[name] if name == rate else [1] for name in GRIDS]
        if rate == "beta":
            grids[1] = np.unique(np.clip(BETAS, *self.beta_limits)).tolist()
        frame = vary_together(self.fit, *grids, register=self.register)
        # The number observed, rounded at many rates, would give away the exact number in one register alone.
        counts = [] if self.disclosure.min_cell else ["observed", "missed"]
        return self.disclosure.frame(frame[[rate, *counts, "population", "change"]])

    @cached_property
    def borrowing(self) -> pd.DataFrame:
        """The estimate at the ends of the range for what absent strata borrow, and at 1."""
        frame = vary_borrowing(self.fit, sorted({*self.doubts.borrowing, 1}))
        return self.disclosure.frame(frame.drop(columns="ratio"))

    @cached_property
    def tipping(self) -> pd.DataFrame:
        exact = tipping.tipping_points(self.fit, threshold=self.doubts.threshold, register=self.register)
        if not (min_cell := self.disclosure.min_cell):
            return exact
        shown = self.disclosure.frame(exact)
        amounts, rates = ["people", "worst_people"], ["value", "worst_value"]
        shown[amounts] = np.ceil(exact[amounts].astype(float) / min_cell) * min_cell  # so that they suffice
        shown[rates] = exact[rates].map(lambda rate: float(tipping.spelt(rate)), na_action="ignore")
        return shown.assign(statement=tipping.statements(shown, self.violations))

    @cached_property
    def joint(self) -> JointInterval:
        ranges, level, show = (self.theta, self.beta, self.doubts.gamma), self.estimate.level, self.disclosure
        exact = joint_interval(
            self.fit, *ranges, level=level, replicates=self.draws, seed=self.seed, register=self.register
        )
        return replace(
            exact,
            interval=Interval(*map(show.people, exact.interval)),
            median=show.people(exact.median),
            sources=show.frame(exact.sources),
            warnings=tuple(show.warnings(exact.warnings)),
        )


def _labelled(groups: pd.DataFrame) -> pd.DataFrame:
    """The figures of each group, with its levels in one column."""
    levels = groups.select_dtypes(exclude="number")
    labels = [
        ", ".join(f"{name}: {level}" for name, level in row.items()) for row in levels.to_dict("records")
    ]
    return pd.DataFrame({"group": labels}).join(groups.select_dtypes("number"))
