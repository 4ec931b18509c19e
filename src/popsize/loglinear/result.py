"""The one result type."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from popsize.errors import InputError, unknown_name
from popsize.limits import MAX_GROUP_REPLICATES, check_level
from popsize.loglinear import diagnosis, intervals
from popsize.loglinear.batch import strata_groups
from popsize.loglinear.bootstrap import Bootstrap, Interval, draw_tables
from popsize.loglinear.design import cell_codes, column_names, offsets
from popsize.loglinear.missing import best_loglik, expected_table, free_quantities
from popsize.loglinear.solver import Solution, Solver
from popsize.loglinear.terms import Model
from popsize.tables import CaptureTable, Floats

INTERVAL_METHODS = ("wald", "asymptotic", "profile")


@dataclass(frozen=True, eq=False, repr=False)
class Fit:
    """A model fitted to a capture table, as `popsize.fit` and `popsize.select` return it.

    `parameters`, `df`, `aic` and `bic` are those of R's glm: a parameter counts even where it is
    minus infinity, and the penalty of BIC is the log of the number observed. `path` holds the steps
    of the search that chose the model, if one did. `correction` names the estimator where it is not
    plain maximum likelihood; the standard error, the intervals and the bootstrap are then its own.
    """

    table: CaptureTable
    model: Model
    odds_ratios: Mapping[str, float]
    heterogeneity: str | None
    _solver: Solver
    _solution: Solution
    path: pd.DataFrame | None = field(default=None, kw_only=True)
    correction: str | None = field(default=None, kw_only=True)

    @property
    def observed(self) -> float:
        """The people in at least one register."""
        return self.table.observed

    @property
    def missed(self) -> float:
        """The estimated number of people in no register."""
        return float(self._solution.total[0])

    @property
    def population(self) -> float:
        return self.observed + self.missed

    @property
    def se(self) -> float:
        """The asymptotic standard error of the population; Sekar and Deming's for two registers."""
        return float(np.sqrt(self._maximum.missed_variance + self.missed))

    @cached_property
    def loglik(self) -> float:
        return float(self._solver.loglik(self.table.counts[None], self._solution.seen)[0])

    @property
    def parameters(self) -> int:
        return self._solution.designs[0].parameters

    @cached_property
    def deviance(self) -> float:
        return max(2 * (best_loglik(self.table) - self.loglik), 0.0) if self.df > 0 else 0.0

    @cached_property
    def df(self) -> int:
        return free_quantities(self.table) - self.parameters

    @property
    def aic(self) -> float:
        return 2 * self.parameters - 2 * self.loglik

    @property
    def bic(self) -> float:
        return float(np.log(self.observed)) * self.parameters - 2 * self.loglik

    @cached_property
    def warnings(self) -> tuple[str, ...]:
        """The table's notes, and whatever in the data makes this estimate fragile."""
        found = diagnosis.fragilities(self.table, self._maximum, self._missed_with_one_more)
        return (*self.table.notes, *found)

    def cells(self) -> pd.DataFrame:
        """Every cell with its `count` and `fitted` mean.

        People with a missing covariate are shared among their possible cells. Missed cells have no count.
        """
        counts = np.r_[np.full(self._solver.design.strata, np.nan), self._completed]
        frame = self.table.decode(cell_codes(self.table.shape)).assign(count=counts, fitted=self._means)
        return frame[self.table.covered].reset_index(drop=True)

    def by(self, *covariates: str | Sequence[str]) -> pd.DataFrame:
        """`observed`, `missed` and `population` for each combination of these covariates' levels."""
        names = [name for given in covariates for name in ([given] if isinstance(given, str) else given)]
        if not names:
            raise InputError(
                f"Name one or more covariates: {', '.join(self.table.covariates) or 'there are none'}."
            )
        labels, grouping = strata_groups(self.table, names)
        observed = self._completed.reshape(-1, grouping.shape[0]).sum(axis=0) @ grouping
        missed = self._solution.missed[0] @ grouping
        columns = {"observed": observed, "missed": missed, "population": observed + missed}
        return pd.DataFrame(columns, labels).reset_index()

    def interval(self, level: float = 0.95, method: str = "profile") -> Interval:
        """An interval for the population, given the model.

        `profile` inverts the multinomial likelihood-ratio test, and `asymptotic` is the estimate
        ± z · se (thesis section 2.5.3). `wald` is SparseMSE's, symmetric in the log of the expected
        number missed; it leaves out their own chance variation, so is too narrow at high coverage.
        """
        level = check_level(level)
        if method == "wald":
            return intervals.wald_interval(self.observed, self.missed, self._maximum.missed_variance, level)
        if method == "asymptotic":
            return intervals.asymptotic_interval(self.observed, self.missed, self.se, level)
        if method == "profile":
            return intervals.profile_interval(self._maximum, self.observed, level)
        raise unknown_name("interval method", method, INTERVAL_METHODS)

    def simulate(self, replicates: int, seed: int = 1) -> tuple[CaptureTable, Floats]:
        """The bootstrap's samples: the expected table, and counts for its rows, a replicate a row."""
        expected = expected_table(self.table, self._means)
        return expected, np.vstack(list(draw_tables(expected, self.missed, replicates, seed)))

    def bootstrap(self, replicates: int = 10_000, seed: int = 1, by: Sequence[str] = ()) -> Bootstrap:
        """Draw whole populations from the fitted cells, missed ones included, and refit the model to each."""
        expected = expected_table(self.table, self._means)
        solver = Solver(expected, self.model, self.heterogeneity)
        labels, grouping = strata_groups(self.table, by)
        if len(labels) and isinstance(replicates, int) and replicates * len(labels) > MAX_GROUP_REPLICATES:
            raise InputError(
                f"{replicates:,} replicates for each of {len(labels):,} groups is more than the limit of "
                f"{MAX_GROUP_REPLICATES:,} values. Ask for fewer replicates or fewer groups."
            )
        parts = []
        for counts in draw_tables(expected, self.missed, replicates, seed):
            solution = solver.solve(counts, self._offset)
            observed_by = np.empty((len(counts), 0))
            if len(labels):
                completed = solver.completed(counts, solution.seen)
                observed_by = completed.reshape(len(counts), -1, grouping.shape[0]).sum(axis=1) @ grouping
            parts.append((counts.sum(axis=1), solution.total, observed_by, solution.missed @ grouping))
        observed, missed, *groups = map(np.concatenate, zip(*parts, strict=True))
        observed_frame, missed_frame = (pd.DataFrame(values, columns=labels) for values in groups)
        certain = self.by(by)["observed"].to_numpy() if len(labels) and self.table.is_complete else 0.0
        return Bootstrap(
            observed, missed, observed_frame, missed_frame, seed, at_least=self.observed, at_least_by=certain
        )

    def to_statsmodels(self) -> Any:
        """The same Poisson GLM fitted by statsmodels, on the cells that are not fitted as zero."""
        from statsmodels.api import GLM, families

        if not self.table.is_complete:
            raise InputError(
                "A GLM needs every covariate known. Fit popsize.loglinear.complete(table, model) instead; "
                "its standard errors will then ignore what was missing."
            )
        face, table = self._maximum.face, self._maximum.table
        if not face.design.is_dense:
            raise InputError(
                "This model is too large for statsmodels' dense matrices. Fit one stratum of it."
            )
        names = np.array(column_names(self.table, face.design))[face.columns]
        x = pd.DataFrame(face.x, columns=names)
        offset = table.offset[0] - self._offset[0, 0]  # so that the intercept is the first missed cell's
        return GLM(pd.Series(table.known[0], name="count"), x, families.Poisson(), offset=offset).fit()

    def __repr__(self) -> str:
        return (
            f"<Fit: {self.observed:,.0f} observed + {self.missed:,.0f} missed = {self.population:,.0f}, "
            f"model {self.model}{f', corrected ({self.correction})' if self.correction else ''}>"
        )

    @cached_property
    def _offset(self) -> Floats:
        return offsets(self.table, self.odds_ratios)

    @property
    def _means(self) -> Floats:
        return np.r_[self._solution.missed[0], self._solution.seen[0]]

    @cached_property
    def _completed(self) -> Floats:
        return self._solver.completed(self.table.counts[None], self._solution.seen)[0]

    @cached_property
    def _maximum(self) -> intervals.Maximum:
        seen, missed = self._solution.seen, self._solution.missed[0]
        face = self._solver.face(self._solution.designs[0], seen[0] > 0)
        likelihood, table = self._solver.restrict(
            face, self._solver.tables(self.table.counts[None], self._offset)
        )
        bounded = self._solver.design if self.heterogeneity == "chao" else None
        offset = self._offset[0, : len(missed)]
        return intervals.Maximum(face, likelihood, table, seen[:, face.live], missed, offset, bounded)

    def _missed_with_one_more(self, code: np.ndarray) -> float:
        old = self.table
        new = replace(old, codes=np.vstack([old.codes, code]), counts=np.r_[old.counts, 1])
        return float(
            Solver(new, self.model, self.heterogeneity).solve(new.counts[None], self._offset).total[0]
        )


def check_uncorrected(fit: Fit, what: str) -> None:
    """Refuse work that would refit by plain maximum likelihood, and so describe another estimator."""
    if fit.correction:
        raise InputError(
            f"{what} needs a plain maximum likelihood fit, and this one is corrected ({fit.correction}). "
            "Use its wald interval or its bootstrap, or start from popsize.fit."
        )
