"""An estimate with its rivals, its strata, and its response to each violated assumption."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from popsize.errors import InputError
from popsize.estimation import Estimate, refits_quickly
from popsize.loglinear import rank_models
from popsize.loglinear.selection import CLOSE_BIC, rank_neighbours
from popsize.loglinear.terms import match_name
from popsize.publishing import values
from popsize.sensitivity import adjusted_register, linkage_range
from popsize.sensitivity.joint import JointInterval, joint_interval
from popsize.sensitivity.tipping import tipping_points
from popsize.sensitivity.vary import BETAS, vary_together

JOINT_DRAWS = 2_000
LARGE_TABLE_DRAWS = 400
GRIDS = {
    "odds_ratio": (1 / 4, 1 / 2, 2 / 3, 1, 3 / 2, 2, 4),
    "beta": BETAS,
    "gamma": (1, 0.9, 0.8, 0.7, 0.6, 0.5),
}


@dataclass(frozen=True)
class Doubts:
    """How far each assumption may be off, in which register, and the population at which it matters."""

    theta: tuple[float, float]
    beta: tuple[float, float]
    gamma: tuple[float, float]
    adjust: str | None
    threshold: float | None

    @classmethod
    def checked(cls, theta: Any, beta: Any, gamma: Any, adjust: Any, threshold: Any) -> Doubts:
        def span(name: str, given: Any, least: float, most: float) -> tuple[float, float]:
            if len(ends := values.numbers(name, given, least, most)) > 2:
                raise InputError(
                    f"Parameter {name} is one number, or the two ends of a range; got {given!r}."
                )
            return min(ends), max(ends)

        return cls(
            span("theta", theta, 1e-3, 1e3),
            span("beta", beta, 0, 1e3),
            span("gamma", gamma, 0, 1),
            None if adjust is None else str(adjust),
            None if threshold is None else values.number("threshold", threshold, 0, exclusive=True),
        )


def names(given: Any) -> Sequence[str] | None:
    """A list of names from a notebook parameter, which papermill may have passed as text or a number."""
    return None if given is None else [str(name) for name in values.items("names", given, empty=True)]


class Findings:
    """Everything in the report. Each part is computed when it is first asked for."""

    def __init__(self, estimate: Estimate, doubts: Doubts, replicates: int, seed: int) -> None:
        self.estimate, self.doubts, self.seed = estimate, doubts, seed
        self.fit, self.table = estimate.fit, estimate.fit.table
        self.draws = min(replicates, JOINT_DRAWS if refits_quickly(self.fit) else LARGE_TABLE_DRAWS)
        named = doubts.adjust and match_name(doubts.adjust, self.table.registers, "register")
        self.register = adjusted_register(self.table, named or None)
        self.beta_limits = lowest, highest = linkage_range(self.table, self.register)
        if doubts.beta[1] < lowest or doubts.beta[0] > highest:
            raise InputError(
                f"For {self.register} this table allows beta from {lowest:.3g} to {highest:.3g} only."
            )

    @cached_property
    def rivals(self) -> pd.DataFrame:
        """Models by BIC: all of them for a few variables, or else those one term from the model used."""
        used, ratios, heterogeneity = self.fit.model, self.fit.odds_ratios, self.fit.heterogeneity
        if self.all_models_ranked:
            others = rank_models(self.table, odds_ratios=ratios, heterogeneity=heterogeneity)
        else:
            others = rank_neighbours(self.fit)
        figures = ["parameters", "deviance", "df", "bic", "missed", "population"]
        own = pd.DataFrame([{"model": str(used), **{name: getattr(self.fit, name) for name in figures}}])
        frame = pd.concat([own, others.query("status_code == 0")[own.columns]]).drop_duplicates("model")
        frame = frame.sort_values("bic", key=lambda bic: bic.round(6), kind="stable", ignore_index=True)
        return frame.assign(behind=frame["bic"] - frame["bic"].min(), used=frame["model"] == str(used))

    @property
    def all_models_ranked(self) -> bool:
        """Five variables have 6,893 hierarchical models, which is quick only without covariates."""
        return len(self.table.variables) <= (4 if self.table.covariates else 5)

    @property
    def close_rivals(self) -> pd.DataFrame:
        """The other models that fit better than the one used, or nearly as well."""
        return self.rivals[(self.rivals["bic"] <= self.fit.bic + CLOSE_BIC) & ~self.rivals["used"]]

    @cached_property
    def strata(self) -> pd.DataFrame:
        """Everyone, then the groups that were asked for, or else the levels of each covariate in turn."""
        result, figures = self.estimate, ["observed", "missed", "population"]
        limits = dict(zip(["lower", "upper"], result.interval or (), strict=False))
        parts = [
            pd.DataFrame([{"group": "everyone", **{c: getattr(self.fit, c) for c in figures}, **limits}])
        ]
        asked = list(result.by.select_dtypes(exclude="number"))
        for covariates in [asked] if asked else [[name] for name in self.table.covariates]:
            frame = self.fit.by(covariates)
            labels = frame[covariates].astype(str).apply(_label, axis=1)
            frame = frame[figures].assign(group=labels)
            if result.method == "bootstrap":
                replicates = result.resampling["replicates"]
                ends = (
                    result.by
                    if asked
                    else self.fit.bootstrap(replicates, self.seed, covariates).by(result.level)
                )
                frame[["lower", "upper"]] = ends.iloc[:, -2:].to_numpy()
            parts.append(frame)
        return pd.concat(parts, ignore_index=True)

    def curve(self, rate: str) -> pd.DataFrame:
        """The estimate along one of `odds_ratio`, `beta` and `gamma`, with the other two at 1."""
        grids = [GRIDS[name] if name == rate else [1] for name in GRIDS]
        if rate == "beta":
            grids[1] = np.unique(np.clip(BETAS, *self.beta_limits)).tolist()
        frame = vary_together(self.fit, *grids, register=self.register)
        return frame[[rate, "observed", "missed", "population", "change"]]

    @cached_property
    def tipping(self) -> pd.DataFrame:
        return tipping_points(self.fit, threshold=self.doubts.threshold, register=self.register)

    @cached_property
    def joint(self) -> JointInterval:
        ranges = self.doubts.theta, self.doubts.beta, self.doubts.gamma
        return joint_interval(
            self.fit,
            *ranges,
            level=self.estimate.level,
            replicates=self.draws,
            seed=self.seed,
            register=self.register,
        )


def _label(levels: pd.Series) -> str:
    return ", ".join(f"{name}: {level}" for name, level in levels.items())
