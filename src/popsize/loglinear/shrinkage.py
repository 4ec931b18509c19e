"""Fit the model that keeps every pair of registers, with a normal prior in place of a choice.

A search sets a doubtful term to zero. Here each such term stays in, drawn towards its prior's centre, so
that its uncertainty reaches the number missed. The prior is a quadratic penalty on the one likelihood,
and the posterior is taken as normal about its mode (Laplace's approximation).
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.special import xlogy

from popsize.errors import PopsizeError
from popsize.loglinear.design import cell_codes, fixed_terms, offsets, sparse_block
from popsize.loglinear.likelihood import Likelihood, Tables
from popsize.loglinear.linalg import Matrix, dense, gram, is_dense, scale_rows, solver_for, stack
from popsize.loglinear.result import Fit
from popsize.loglinear.selection import Scope
from popsize.loglinear.solver import blocks
from popsize.tables import Floats

_TRUST = 2  # a stated spread counts for this many well-measured coefficients; see `_learn_spreads`
_PROBES = 64
_DENSE_ENTRIES = 10_000_000
_MOST_STEPS = 500


class Prior(NamedTuple):
    """The normal prior of each coefficient in a group, on the scale of log odds ratios."""

    centre: float
    spread: float


FREE = Prior(0.0, 1000.0)  # only keeps the total of an empty stratum finite
ALL_PAIRS = Prior(0.3, 0.25)  # what the pairs of registers have in common
EACH_PAIR = Prior(0.0, 0.5)  # how far one pair departs from that
ALL_TRIPLES = Prior(0.0, 0.15)  # one value for every three registers, as unequal chances bring about
EACH_LEVEL = Prior(0.0, 0.5)  # how far a register's coverage at one level departs from its average


@dataclass(frozen=True)
class Posterior:
    """The number missed in each stratum at the mode, and what is needed for its variance."""

    missed: Floats
    missed_rows: Matrix
    information: Matrix

    def totals(self, grouping: Matrix) -> tuple[Floats, Floats]:
        """For each column of a strata-by-groups indicator: the number missed, and the variance of its log."""
        totals, solve = self.missed @ grouping, solver_for(self.information)
        gradients = sparse.csr_array(
            grouping.T @ scale_rows(sparse.csr_array(self.missed_rows), self.missed[None])
        )
        variances = np.empty(len(totals))
        for rows in blocks(len(totals), _DENSE_ENTRIES // gradients.shape[1]):
            columns = gradients[rows].toarray().T
            variances[rows] = (columns * solve(columns)).sum(axis=0)
        return totals, variances / totals**2


def fit_with_priors(chosen: Fit) -> Posterior:
    """Fit all pairs of registers, each register with each covariate, and the chosen model's covariate terms."""
    table, solver, groups = chosen.table, chosen._solver, _column_groups(chosen)
    strata, covered = solver.design.strata, solver.design.covered
    x = stack([columns for columns, _ in groups], axis=1)
    spread = None if solver.spread is None else sparse.csr_array(solver.spread)[:, covered]
    if (x.shape[0] + len(table.counts)) * x.shape[1] <= _DENSE_ENTRIES and x.shape[1] <= 300:
        x = dense(x)
    offset = offsets(table, chosen.odds_ratios)
    rows = solver.tables(table.counts[None], offset)
    data = Tables(rows.known[:, covered], rows.vague, rows.offset[:, covered])
    search = _ModeSearch(Likelihood(x[strata:][covered], spread), data, groups)
    beta, information = search.climb(chosen._solution.seen[:, covered])
    return Posterior(np.exp(x[:strata] @ beta + offset[0, :strata]), x[:strata], information)


def _column_groups(chosen: Fit) -> list[tuple[Matrix, Prior]]:
    """The design matrix in groups of columns that share a prior. A fixed odds ratio's term is left out."""
    table, k = chosen.table, len(chosen.table.registers)
    pairs = Scope(table, 2, chosen.odds_ratios).additions({(i,) for i in range(len(table.variables))})
    groups = []
    for term in dict.fromkeys([*chosen.model.terms, *(pair for pair in pairs if pair[0] < k)]):
        registers = tuple(i for i in term if i < k)
        if len(term) == 1 or not registers:
            if all(table.shape[i] > 1 for i in term):
                groups.append((sparse_block(table.shape, term, term), FREE))
        elif registers != term:  # a column for every level, so that none is the baseline
            groups.append((sparse_block(table.shape, term, registers), EACH_LEVEL))
    if between := [sparse_block(table.shape, pair, pair) for pair in pairs if pair[1] < k]:
        groups += [(stack(between, axis=1), EACH_PAIR), (sum(between[1:], between[0]), ALL_PAIRS)]
    if k > 2 and not any(len(term) > 2 and term[-1] < k for term in fixed_terms(table, chosen.odds_ratios)):
        held_by = cell_codes(table.shape)[:, :k].sum(axis=1, keepdims=True)
        groups.append((sparse.csr_array(held_by * (held_by - 1) * (held_by - 2) / 6), ALL_TRIPLES))
    return groups


class _ModeSearch:
    """Newton's method on the penalised likelihood, with the priors' spreads learnt along the way."""

    def __init__(self, likelihood: Likelihood, data: Tables, groups: list[tuple[Matrix, Prior]]) -> None:
        self.likelihood, self.data = likelihood, data
        self.priors = [prior for _, prior in groups]
        self.group = np.repeat(np.arange(len(groups)), [columns.shape[1] for columns, _ in groups])
        self.centre, self.spread = np.array(self.priors)[self.group].T

    def climb(self, start: Floats) -> tuple[Floats, Matrix]:
        """The mode and the information there, from fitted means that are near it."""
        x, weights = self.likelihood.x, start + 1e-3 * start.mean() / max(start.mean(), 1)
        target = (weights * (np.log(weights) - self.data.offset))[0] @ x + self.centre / self.spread**2
        beta = solver_for(self._penalised(gram(x, weights)))(target)
        for _ in range(_MOST_STEPS):
            means = self.likelihood.means(self.data, beta[None])
            score = (self.likelihood.completed(self.data, means) - means)[0] @ x
            score -= (beta - self.centre) / self.spread**2
            for damping in (0.0, 0.1, 1.0):  # with missing covariates only EM's step is sure to go up
                information = self._penalised(self.likelihood.information(self.data, means, damping))
                step = solver_for(information)(score)
                if (gain := score @ step) >= 0:
                    break
            before, beta = beta, self._advance(beta, step)
            if (gain < 0.1 or beta is before) and self._learn_spreads(beta, information) < 0.005:
                if gain < 1e-5 or beta is before:
                    return beta, information
        raise PopsizeError("The robust estimate did not converge. Name a model, or leave out a covariate.")

    def _advance(self, beta: Floats, step: Floats) -> Floats:
        """Halve the step until it gains. If none does, `beta` itself is returned."""
        height = self._log_posterior(beta)
        for halvings in range(30):
            if self._log_posterior(moved := beta + step / 2**halvings) > height:
                return moved
        return beta

    def _log_posterior(self, beta: Floats) -> float:
        with np.errstate(all="ignore"):
            means = self.likelihood.means(self.data, beta[None])
            kernel = xlogy(self.data.known, means).sum() - means.sum()
            if self.likelihood.spread is not None:
                kernel += xlogy(self.data.vague, self.likelihood.row_means(means)).sum()
        return float(kernel - (((beta - self.centre) / self.spread) ** 2).sum() / 2)

    def _learn_spreads(self, beta: Floats, information: Matrix) -> float:
        """Move each spread towards what its coefficients show, and return the largest relative change.

        This is Schall's update, with the stated spread as a few more coefficients. So strong dependence is
        not held back by a narrow prior, and many levels that are alike do not add noise.
        """
        solve, change = solver_for(information), 0.0
        for number, prior in enumerate(self.priors):
            if prior is FREE:
                continue
            columns = np.flatnonzero(self.group == number)
            old = self.spread[columns[0]]
            probes = np.zeros((len(beta), min(len(columns), _PROBES)))
            probes[columns] = _trace_probes(len(columns))
            measured = max(len(columns) - (probes * solve(probes)).sum() / old**2, 0)
            squares = ((beta[columns] - prior.centre) ** 2).sum()
            self.spread[columns] = new = math.sqrt((squares + _TRUST * prior.spread**2) / (measured + _TRUST))
            change = max(change, abs(new / old - 1))
        return change

    def _penalised(self, information: Matrix) -> Matrix:
        if is_dense(information):
            return information[0] + np.diag(self.spread**-2)
        return information + sparse.diags_array(self.spread**-2)


def _trace_probes(size: int) -> Floats:
    """Columns z for which the sum of z'Az is the trace of A: exactly if A is small, else nearly."""
    if size <= _PROBES:
        return np.eye(size)
    return np.random.default_rng(0).choice([-1, 1], (size, _PROBES)) / math.sqrt(_PROBES)
