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
import scipy

from popsize.errors import PopsizeError
from popsize.loglinear.design import cell_codes, dense_block, fixed_terms, offsets, sparse_block, term_size
from popsize.loglinear.likelihood import Likelihood, Tables
from popsize.loglinear.linalg import Matrix, blocks, dense, gram, is_dense, solver_for, stack
from popsize.loglinear.result import Fit
from popsize.loglinear.selection import Scope
from popsize.progress import progress, progress_in_blocks
from popsize.tables import Floats, Ints

_TRUST = 2  # a stated spread counts for this many well-measured coefficients; see `_learn_spreads`
_PROBES = 100
_DENSE_ENTRIES = 5_000_000
_MOST_STEPS = 500
_NEAR_THE_MODE, _AT_THE_MODE = 0.1, 1e-5  # the gain in log-likelihood that a step promises
_SETTLED_SPREAD = 0.005  # a relative change


class Prior(NamedTuple):
    """The normal prior of each coefficient in a group, on the scale of log odds ratios."""

    centre: float
    spread: float


FREE = Prior(0.0, 1000.0)  # only keeps the equations solvable where a stratum is empty
ALL_PAIRS = Prior(0.3, 0.25)  # what the pairs of registers have in common
EACH_PAIR = Prior(0.0, 0.5)  # how far one pair departs from that
EACH_ORDER = Prior(0.0, 0.15)  # one value for all terms of three registers, one for four, and one for five
EACH_LEVEL = Prior(0.0, 0.5)  # how far coverage at one level of a covariate departs from the average


class Columns(NamedTuple):
    """Columns of the design matrix that share a prior, and whether they tell strata apart."""

    x: Matrix
    prior: Prior
    by_stratum: bool = False


@dataclass(frozen=True)
class Posterior:
    """The number missed in each stratum, with those cells' rows of the design and the information."""

    missed: Floats
    x: Matrix
    information: Matrix

    def totals(self, grouping: Matrix) -> tuple[Floats, Floats]:
        """For each column of a strata-by-groups indicator: the number missed, and the variance of its log."""
        totals, solve = self.missed @ grouping, solver_for(self.information)
        variances = np.empty(len(totals))
        for groups in progress_in_blocks(blocks(len(totals), _DENSE_ENTRIES // max(self.x.shape)), "Groups"):
            gradients = self.x.T @ (dense(grouping[:, groups]) * self.missed[:, None])
            variances[groups] = (gradients * solve(gradients)).sum(axis=0)
        return totals, np.divide(variances, totals**2, out=variances, where=totals > 0)


def fit_with_priors(chosen: Fit) -> Posterior:
    """Fit all pairs of registers, each register with each covariate, and the chosen covariate terms."""
    table, solver, groups = chosen.table, chosen._solver, _design(chosen)
    strata, start = solver.design.strata, chosen._solution.seen
    peopled = start.reshape(-1, strata).any(axis=0)
    cells = solver.design.covered & np.resize(peopled, start.size)
    x, offset = stack([group.x for group in groups], axis=1), offsets(table, chosen.odds_ratios)
    spread = None if solver.spread is None else scipy.sparse.csr_array(solver.spread)[:, cells]
    rows = solver.tables(table.counts[None], offset)
    data = Tables(rows.known[:, cells], rows.vague, rows.offset[:, cells])

    search = _ModeSearch(Likelihood(x[strata:][cells], spread), data, groups)
    beta, information = search.climb(start[:, cells])
    missed = np.where(peopled, np.exp(x[:strata] @ beta + offset[0, :strata]), 0)
    posterior = Posterior(missed, x[:strata], information)
    if strata == 1:
        return posterior
    return Posterior(missed * search.mean_over_mode(beta, posterior), x[:strata], information)


def _design(chosen: Fit) -> list[Columns]:
    """The design matrix, in groups. A term that has a fixed odds ratio is left out."""
    table, k = chosen.table, len(chosen.table.registers)
    pairs = Scope(table, 2, chosen.odds_ratios).additions({(i,) for i in range(len(table.variables))})
    terms = list(dict.fromkeys([*chosen.model.terms, *(pair for pair in pairs if pair[0] < k)]))
    width = sum(term_size(table.shape, term) for term in terms)
    small = width <= 200 and (math.prod(table.shape) + len(table.counts)) * width <= _DENSE_ENTRIES
    block = dense_block if small else sparse_block

    groups = []
    with_covariate: dict[int, list[Matrix]] = {}
    for term in terms:
        registers = tuple(i for i in term if i < k)
        if registers and registers != term:  # a column for every level, so that none is the baseline
            groups.append(Columns(block(table.shape, term, registers), EACH_LEVEL, by_stratum=True))
            if len(term) == 2:
                with_covariate.setdefault(term[1], []).append(groups[-1].x)
        elif len(registers) < 2 and term_size(table.shape, term):
            groups.append(Columns(block(table.shape, term, term), FREE, by_stratum=not registers))
    # People who are hard to find are so for all registers, so the registers share an effect of each level.
    groups += [Columns(sum(parts), EACH_LEVEL, by_stratum=True) for parts in with_covariate.values()]
    if between := [block(table.shape, pair, pair) for pair in pairs if pair[1] < k]:
        groups += [Columns(stack(between, axis=1), EACH_PAIR), Columns(sum(between), ALL_PAIRS)]
    held_by = cell_codes(table.shape)[:, :k].sum(axis=1, keepdims=True)
    fixed = {len(term) for term in fixed_terms(table, chosen.odds_ratios) if term[-1] < k}
    for order in (3, 4, 5):
        if order <= k and order not in fixed:
            terms_held = np.array([math.comb(count, order) for count in range(k + 1)], dtype=np.float64)
            groups.append(Columns(terms_held[held_by], EACH_ORDER))
    return groups


class _ModeSearch:
    """Newton's method on the penalised likelihood, with the priors' spreads learnt along the way."""

    def __init__(self, likelihood: Likelihood, data: Tables, groups: list[Columns]) -> None:
        self.likelihood, self.data, self.groups = likelihood, data, groups
        self.group_of = np.repeat(np.arange(len(groups)), [group.x.shape[1] for group in groups])
        self.centre, self.spread = np.array([group.prior for group in groups])[self.group_of].T

    def climb(self, start: Floats) -> tuple[Floats, Matrix]:
        """The mode and the information there, from fitted means that are near it."""
        x, weights = self.likelihood.x, start + 1e-3 * min(start.mean(), 1)
        target = (weights * (np.log(weights) - self.data.offset))[0] @ x + self.centre / self.spread**2
        beta = solver_for(self._penalised(gram(x, weights)))(target)
        # An iterator has no length, so the limit on the steps is not shown as their number.
        for _ in progress(iter(range(_MOST_STEPS)), "Steps of the robust estimate"):
            means = self.likelihood.means(self.data, beta[None])
            score = (self.likelihood.completed(self.data, means) - means)[0] @ x
            score -= (beta - self.centre) / self.spread**2
            for damping in (0.0, 0.1, 1.0):  # with missing covariates only EM's step is sure to go up
                information = self._penalised(self.likelihood.information(self.data, means, damping))
                step = solver_for(information)(score)
                if (gain := score @ step) >= 0:
                    break
            length = self._step_length(beta, step)
            beta, gain = beta + length * step, gain if length else 0
            if gain < _NEAR_THE_MODE:
                change = self._learn_spreads(beta, information)
                if gain < _AT_THE_MODE and change < _SETTLED_SPREAD:
                    return beta, information
        raise PopsizeError("The robust estimate did not converge. Name a model, or leave out a covariate.")

    def mean_over_mode(self, beta: Floats, posterior: Posterior) -> float:
        """How much larger the number missed is when the strata's effects are averaged over, to first order.

        At the mode the strata look more alike than they are, and alike strata hide fewer people. The factor
        is linear in the variances, since its exponential would run away where a level is poorly measured.
        """
        x, means = self.likelihood.x, self.likelihood.means(self.data, beta[None])[0]
        local = np.flatnonzero([self.groups[number].by_stratum for number in self.group_of])
        probes, solved = _probes(local, len(beta)), np.zeros((len(beta), min(len(local), _PROBES)))
        solved[local] = solver_for(posterior.information[local][:, local])(probes[local])

        def weighted_variance(rows: Matrix, weights: Floats) -> float:
            return sum(weights @ ((rows @ a) * (rows @ b)) for a, b in zip(probes.T, solved.T, strict=True))

        shares = posterior.missed / posterior.missed.sum()
        influence = x @ solver_for(posterior.information)(shares @ posterior.x)
        excess = weighted_variance(posterior.x, shares) - weighted_variance(x, means * influence)
        return 1 + max(excess / 2, 0)

    def _step_length(self, beta: Floats, step: Floats) -> float:
        """Halve the step until it gains. Zero means that only rounding error is left to gain."""
        height = self._log_posterior(beta)
        lengths = (0.5**halvings for halvings in range(30))
        return next((length for length in lengths if self._log_posterior(beta + length * step) > height), 0)

    def _log_posterior(self, beta: Floats) -> float:
        with np.errstate(all="ignore"):
            means = self.likelihood.means(self.data, beta[None])
            kernel = np.vdot(self.data.known, np.log(means + 1e-300)) - means.sum()
            if self.likelihood.spread is not None:
                kernel += np.vdot(self.data.vague, np.log(self.likelihood.row_means(means)))
        return float(kernel - (((beta - self.centre) / self.spread) ** 2).sum() / 2)

    def _learn_spreads(self, beta: Floats, information: Matrix) -> float:
        """Move each spread towards what its coefficients show, and return the largest relative change.

        This is Schall's update, with the stated spread as a few more coefficients. So strong dependence is
        not held back by a narrow prior, and many levels that are alike do not add noise.
        """
        solve, change = solver_for(information), 0.0
        for number, (_, prior, _) in enumerate(self.groups):
            if prior is FREE:
                continue
            columns = np.flatnonzero(self.group_of == number)
            old, probes = self.spread[columns[0]], _probes(columns, len(beta))
            measured = max(len(columns) - (probes * solve(probes)).sum() / old**2, 0)
            squares = ((beta[columns] - prior.centre) ** 2).sum()
            self.spread[columns] = new = math.sqrt((squares + _TRUST * prior.spread**2) / (measured + _TRUST))
            change = max(change, abs(new / old - 1))
        return change

    def _penalised(self, information: Matrix) -> Matrix:
        if is_dense(information):
            return information[0] + np.diag(self.spread**-2)
        return (information + scipy.sparse.diags_array(self.spread**-2)).tocsr()


def _probes(columns: Ints, width: int) -> Floats:
    """Vectors z whose z'Az sum to A's trace over these columns: exactly if they are few, else nearly."""
    probes = np.zeros((width, min(len(columns), _PROBES)))
    if len(columns) <= _PROBES:
        probes[columns] = np.eye(len(columns))
    else:
        probes[columns] = np.random.default_rng(0).choice([-1, 1], (len(columns), _PROBES)) / _PROBES**0.5
    return probes
