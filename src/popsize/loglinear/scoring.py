"""Many models fitted to one table, for the searches.

On a small complete table the models are solved together. Each is a choice of columns from the
saturated design, where the product of two columns is a third. So one vector of margins holds the
score and the information of every model. What that does not settle goes to the general solver.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache
from itertools import compress

import numpy as np
from scipy.special import gammaln

from popsize.loglinear.design import Shape, cell_codes, margin_index, offsets
from popsize.loglinear.diagnosis import status_codes
from popsize.loglinear.existence import Face
from popsize.loglinear.likelihood import safe_length
from popsize.loglinear.linalg import solve
from popsize.loglinear.solver import Solver, blocks
from popsize.loglinear.terms import Model, Term
from popsize.tables import Bools, CaptureTable, Floats, Ints

_MOST_CELLS = 1024
_STEPS = 12
_TOLERANCE = 1e-5  # on Newton's last change of any log mean; the error left is about its square


@dataclass
class Scores:
    """One value for each model. `loglik` and `missed` are NaN where `status` is not 0."""

    loglik: Floats
    missed: Floats
    parameters: Ints
    status: Ints
    log_means: Floats | None = None  # models by cells; NaN for those that were not solved together


class Scorer:
    def __init__(
        self, table: CaptureTable, odds_ratios: Mapping[str, float], heterogeneity: str | None
    ) -> None:
        self.table, self.heterogeneity = table, heterogeneity
        self.offset = offsets(table, odds_ratios)
        self.strata = math.prod(table.shape[len(table.registers) :])
        self.together = table.is_complete and heterogeneity is None and self.offset.size <= _MOST_CELLS
        self.together &= not table.absent
        if self.together:
            people = table.counts > 0
            self.counts = np.zeros(self.offset.size)
            self.counts[np.ravel_multi_index(tuple(table.codes[people].T), table.shape)] = table.counts[
                people
            ]
            self.x, self.product, self.masks = _saturated(table.shape)
            self._empty: dict[Term, Bools] = {}

    def score(
        self, terms: Sequence[Term], chosen: Bools, start: Floats | None = None, penalty: float | None = None
    ) -> Scores:
        """`chosen` marks the interactions of each model among `terms`. `start` is log means of a near one.

        With the `penalty` of a criterion only the best model is wanted. One that is proved to have an
        estimate, and to lose to another that has, may then be left unfinished with a loglik of −∞.
        """
        size = len(chosen)
        scores = Scores(
            np.full(size, np.nan), np.full(size, np.nan), np.zeros(size, int), np.zeros(size, int)
        )
        if self.together and terms:
            with np.errstate(all="ignore"):
                self._score_together(terms, chosen, start, penalty, scores)
        for i in np.flatnonzero(np.isnan(scores.loglik)).tolist():
            self._score_alone(Model.from_terms(self.table.variables, compress(terms, chosen[i])), scores, i)
        return scores

    def _score_alone(self, model: Model, scores: Scores, i: int) -> None:
        solver, counts = Solver(self.table, model, self.heterogeneity), self.table.counts[None]
        scores.parameters[i] = solver.design.parameters
        if self.together:  # the model most likely has no estimate, which the zeros alone can tell
            seen = Face(solver.design, self.counts[self.strata :] > 0)
            scores.status[i] = status_codes(seen.closed().targets[1][None])[0]
            if scores.status[i]:
                return
        solution = solver.solve(counts, self.offset)
        scores.parameters[i], scores.status[i] = (
            solution.designs[0].parameters,
            status_codes(solution.missed)[0],
        )
        if not scores.status[i]:
            scores.loglik[i], scores.missed[i] = solver.loglik(counts, solution.seen)[0], solution.total[0]

    def _score_together(
        self,
        terms: Sequence[Term],
        chosen: Bools,
        start: Floats | None,
        penalty: float | None,
        scores: Scores,
    ) -> None:
        cells, observable = len(self.counts), np.arange(len(self.counts)) >= self.strata
        terms = [*terms, *((i,) for i in range(len(self.table.shape)))]
        holds = np.hstack([chosen, np.ones((len(chosen), len(self.table.shape)))])
        owner = np.array([sum(1 << i for i in term) for term in terms])[:, None] == self.masks
        columns = (holds @ owner > 0) | (self.masks == 0)
        live = (holds @ np.array([self._in_empty_margin(term) for term in terms]) == 0) & observable
        # Parameters that only empty cells have are minus infinity. They do not touch a missed cell.
        used = columns & ((live @ self.x[:, :-1] > 0) | ~observable)
        scores.parameters, scores.log_means, widths = (
            columns.sum(axis=1),
            np.empty(live.shape),
            used.sum(axis=1),
        )
        order = np.argsort(widths, kind="stable")
        for block in blocks(len(order), 150_000 // widths.max() ** 2):
            rows = order[block]
            picks = np.full((len(rows), widths[rows[-1]]), cells)  # padded with the column of zeros
            picks[np.arange(picks.shape[1]) < widths[rows, None]] = np.nonzero(used[rows])[1]
            cost = None if penalty is None else penalty * scores.parameters[rows] / 2
            scores.log_means[rows], scores.loglik[rows] = self._newton(picks, live[rows], start, cost)
        scores.loglik -= gammaln(self.counts + 1).sum()
        scores.log_means[~np.isfinite(scores.loglik)] = np.nan
        scores.missed = np.exp(scores.log_means[:, : self.strata]).sum(axis=1)

    def _newton(
        self, picks: Ints, live: Bools, start: Floats | None, cost: Floats | None
    ) -> tuple[Floats, Floats]:
        """Models as their columns: their log means, and Σ n log m − Σ m where the estimate is unique."""
        (size, width), x, counts = picks.shape, self.x, self.counts
        first = np.arange(size)[:, None] * x.shape[1]  # where each model's margins start in a flat array
        pairs = self.product.take(picks[:, :, None] * x.shape[1] + picks[:, None, :]) + first[:, :, None]
        usable, spare = np.ones(size, dtype=bool), picks == len(counts)
        if not live[:, self.strata :].all():
            # Pivots of a matrix of small whole numbers are of their order, or else of the ridge's.
            square = (live @ x).take(pairs) + 1e-10 * np.eye(width)
            redundant = np.linalg.cholesky(square).diagonal(axis1=1, axis2=2) < 1e-2
            if (some := np.flatnonzero((redundant & ~spare).any(axis=1))).size:
                missed = x[: self.strata].T[picks[some]]  # large where the live cells leave them free
                usable[some] = (missed * np.linalg.solve(square[some], missed)).sum(axis=(1, 2)) < 1e5
            spare = redundant

        def step(weights: Floats, residuals: Floats, going: Bools) -> Floats:
            rows = slice(None) if going.all() else np.flatnonzero(going)
            information = (weights @ x).take(pairs[rows])
            diagonal = information.reshape(-1, width**2)[:, :: width + 1]
            diagonal += spare[rows] * (diagonal + 1)  # holds a redundant parameter still
            change, at = np.zeros((size, x.shape[1])), (picks + first)[rows]
            change.put(at, solve(information, (residuals @ x).take(at)))
            return change @ x.T

        near = np.log(counts + 0.25) if start is None or np.isnan(start[0]) else start
        weights = live * (np.exp(near) + counts) / 2
        logs = self.offset + step(
            weights, weights * (near - self.offset) + live * (counts - np.exp(near)), usable
        )
        going, beaten, leader = usable.copy(), np.zeros(size, dtype=bool), -np.inf
        for _ in range(_STEPS):
            means = np.exp(logs) * live
            move = step(means, counts - means, going)
            if cost is not None and np.count_nonzero(going) > 1:
                # m · (1 + move) has the observed margins. Where it is positive the estimate exists,
                # and by duality the log-likelihood can gain at most Σ m · move².
                value, proved = (
                    logs @ counts - means.sum(axis=1) - cost,
                    going & ((move * live).min(axis=1) > -0.9),
                )
                leader = value.max(initial=leader, where=proved)
                beaten |= proved & (value + (means * move**2).sum(axis=1) < leader - 1e-3)
            length, largest = safe_length(move * live)
            logs += move * length[:, None]
            going &= ~(beaten | (largest < _TOLERANCE))
            if not going.any():
                break
        kernel = np.where(beaten, -np.inf, logs @ counts - (np.exp(logs) * live).sum(axis=1))
        return logs, np.where(usable & ~going, kernel, np.nan)

    def _in_empty_margin(self, term: Term) -> Bools:
        if term not in self._empty:
            index = margin_index(self.table.shape, term)
            self._empty[term] = np.bincount(index, self.counts)[index] == 0
        return self._empty[term]


@lru_cache(maxsize=4)
def _saturated(shape: Shape) -> tuple[Floats, Ints, Ints]:
    """The design with corner coding; the column that each product of two equals; each column's term, as bits.

    Column j is the term of cell j's levels, and a last column is zero throughout.
    """
    codes = cell_codes(shape)
    first, second = codes[:, None], codes[None]
    x = ((second == 0) | (first == second)).all(axis=2).astype(np.float64)
    agree = ((first == 0) | (second == 0) | (first == second)).all(axis=2)
    joined = np.ravel_multi_index(tuple(np.moveaxis(np.maximum(first, second), 2, 0)), shape)
    product = np.pad(np.where(agree, joined, len(x)), (0, 1), constant_values=len(x))
    return np.pad(x, ((0, 0), (0, 1))), product, (codes > 0) @ (1 << np.arange(len(shape)))
