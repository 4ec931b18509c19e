"""How well a model's neighbours could fit, judged from the slope and curvature at its own maximum."""

import numpy as np

from popsize.loglinear.likelihood import Likelihood, Tables
from popsize.loglinear.linalg import Matrix
from popsize.loglinear.saturated import Saturated
from popsize.loglinear.terms import Candidates, Model
from popsize.tables import Floats

_MOST_COLUMNS, _MOST_ENTRIES = 2_000, 20_000_000
_ALLOWANCE = 1.0  # of log-likelihood


def optimistic_gains(
    design: Saturated,
    table: Tables,
    spread: Matrix | None,
    model: Model,
    logs: Floats,
    neighbours: Candidates,
) -> Floats:
    """A generous guess at each neighbour's gain in log-likelihood; infinite where there is no telling.

    `logs` are the model's fitted log means of the observable cells. A term that is added is credited with up
    to 2.25 times the gain that the score test predicts; twice is what a term gains whose cells are empty. A
    term that is dropped is charged a quarter of the loss that Wald's test predicts.
    """
    gains, strata = np.full(len(neighbours), np.inf), design.cells - len(logs)
    terms = list(dict.fromkeys([*neighbours.terms, *model.terms]))
    columns, owner = design.columns_of(terms)
    if len(columns) > _MOST_COLUMNS or (spread is not None and len(columns) * len(logs) > _MOST_ENTRIES):
        return gains

    def margins(values: Floats) -> Floats:
        return design.margins(np.pad(values, ((0, 0), (strata, 0))))[0]

    means, x = np.exp(logs)[None], np.empty((0, len(columns)))
    completed, weights = table.known, margins(means)[design.products(columns[:, None], columns)]
    ridge = np.diag(1e-9 * (weights.diagonal() + 1))  # cells fitted as zero leave some parameters free
    information = weights = weights + ridge
    if spread is not None:
        x = design.rows(np.arange(strata, design.cells), columns)
        completed = Likelihood(x, spread).completed(table, means)
        information = Likelihood(x, spread).information(table, means)[0] + ridge
    score = margins(completed - means)[columns]

    held = np.flatnonzero(np.array([term in model.term_set for term in terms])[owner])
    predictor = np.where(means > 0, logs - table.offset, 0)
    beta = np.linalg.solve(weights[held][:, held], margins(means * predictor)[columns[held]])
    covariance = np.linalg.inv(information[held][:, held])
    adaptation = covariance @ information[held]  # of the held parameters, to a change in each other one
    x_held = x[:, held]
    for i, term in enumerate(terms[: len(neighbours)]):
        if term in model.term_set:
            own = np.flatnonzero(owner[held] == i)
            gains[i] = -beta[own] @ _solve_if_positive(covariance[own][:, own], beta[own]) / 8
            continue
        own = np.flatnonzero(owner == i)
        curvature = information[own][:, own] - information[own][:, held] @ adaptation[:, own]
        step = _solve_if_positive(curvature, score[own])
        change = 1.0
        if spread is not None:  # the prediction is close if the cells that it rests on change little
            move = np.abs(x[:, own] @ step - x_held @ (adaptation[:, own] @ step))
            change = min(1.0, means[0] @ move**3 / (means[0] @ move**2))
        gains[i] = (1.25 + change) * np.vdot(score[own], step) / 2
    return np.where(np.isnan(gains), np.inf, gains + _ALLOWANCE)


def _solve_if_positive(matrix: Matrix, vector: Matrix) -> Floats:
    values, directions = np.linalg.eigh(matrix)
    return directions @ (vector @ directions / np.where(values > 0, values, np.nan))
