"""Fit one model to a batch of count vectors, each on the face of the table where its estimate lies."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.special import gammaln, xlogy

from popsize.loglinear.design import Design
from popsize.loglinear.existence import Face, live_margins
from popsize.loglinear.likelihood import FixedInformation, Likelihood, Tables
from popsize.loglinear.linalg import dense, gram, least_share
from popsize.loglinear.missing import incidence
from popsize.loglinear.terms import Model
from popsize.tables import MISSING, Bools, CaptureTable, Floats, Ints

_FAST_FROM = 16  # tables on one face; for fewer, setting up the fast path costs more than it saves
_CACHE_ENTRIES = 50_000  # a block of this many cells stays in the processor's cache
_STEPS, _ROUNDS = 8, 40  # Newton steps between looks for vanishing cells, and the most looks
_VANISHED = 1e-5  # people; see `Solver._support`


@dataclass
class Solution:
    """Fitted means, one table a row. A missed cell is infinite or NaN where it has no estimate."""

    seen: Floats
    missed: Floats
    extra: Floats  # exp of the heterogeneity parameters
    designs: list[Design]

    @property
    def total(self) -> Floats:
        return self.missed.sum(axis=1)


class Solver:
    """A model for tables with the rows of `table`."""

    def __init__(self, table: CaptureTable, model: Model, heterogeneity: str | None = None) -> None:
        self.design = Design.of(table, model, heterogeneity)
        self._bounded = heterogeneity == "chao"
        strata = self.design.strata
        self._vague = (table.codes == MISSING).any(axis=1)
        self._cells = np.ravel_multi_index(tuple(table.codes[~self._vague].T), table.shape) - strata
        self.spread = None
        if self._vague.any():
            spread = incidence(table.shape, table.codes[self._vague])[:, strata:]
            small = self.design.is_dense and math.prod(spread.shape) <= _CACHE_ENTRIES // 2
            self.spread = dense(spread) if small else spread
        self._faces: dict[tuple[Design, bytes], Face] = {}

    def tables(self, counts: Floats, offset: Floats) -> Tables:
        """Counts by row and offsets by cell, arranged by observable cell."""
        strata = self.design.strata
        known = counts if self.spread is None else counts[:, ~self._vague]
        if known.shape[1] < offset.shape[1] - strata:
            known, given = np.zeros((len(counts), offset.shape[1] - strata)), known
            known[:, self._cells] = given
        return Tables(known, counts[:, self._vague], offset[:, strata:])

    def solve(self, counts: Floats, offset: Floats) -> Solution:
        """`counts` is tables by rows; `offset` is over all cells, with one row or one for each table."""
        with np.errstate(all="ignore"):  # tables that run off to infinity are found by their results
            solution = self._solve(self.design, self.tables(counts, offset))
            solution.missed *= np.exp(offset[:, : self.design.strata])
        return solution

    def loglik(self, counts: Floats, seen: Floats) -> Floats:
        """The Poisson log-likelihood, constant included, as R's glm gives it."""
        kernel = xlogy(counts[:, ~self._vague], seen[:, self._cells]).sum(axis=1) - seen.sum(axis=1)
        if self.spread is not None:
            kernel += xlogy(counts[:, self._vague], seen @ self.spread.T).sum(axis=1)
        return kernel - gammaln(counts + 1).sum(axis=1)

    def completed(self, counts: Floats, seen: Floats) -> Floats:
        """Counts by observable cell, with vague rows shared out in proportion to the fitted means."""
        tables = self.tables(counts, np.zeros((1, self.design.x.shape[0])))
        return Likelihood(self.design.x, self.spread).completed(tables, seen)

    def face(self, design: Design, live: Bools) -> Face:
        key = design, live.tobytes()
        if key not in self._faces:
            if len(self._faces) * len(live) * design.width > 10_000_000:  # keeps memory flat
                self._faces.clear()
            self._faces[key] = Face(design, live)
        return self._faces[key]

    def restrict(self, face: Face, tables: Tables) -> tuple[Likelihood, Tables]:
        """The likelihood and the tables on the live cells alone."""
        if face.live.all():
            return Likelihood(face.x, self.spread), tables
        spread = None if self.spread is None else self.spread[:, face.live]
        live = np.flatnonzero(face.live)
        return Likelihood(face.x, spread), Tables(tables.known[:, live], tables.vague, tables.offset[:, live])

    def _solve(self, design: Design, tables: Tables) -> Solution:
        """Start each table on the face that its empty margins leave, and move it to a smaller as needed."""
        size, extra = len(tables), 0 if design.extra is None else design.extra.shape[1]
        seen, targets = np.zeros(tables.known.shape), np.full((size, design.strata + extra), np.nan)
        occupied = tables.known > 0
        if self.spread is not None:
            occupied |= tables.vague @ self.spread > 0
        occupied &= design.covered
        peopled = np.flatnonzero(occupied.any(axis=1))
        work = [
            (live, peopled[rows], False) for live, rows in groups(live_margins(design, occupied[peopled]))
        ]
        while work:
            live, rows, resumed = work.pop()
            face = self.face(design, live)
            likelihood, part = self.restrict(face, tables[rows])
            if (
                resumed and self.spread is not None
            ):  # this likelihood need not be concave: stay on the same hill
                beta, settled = likelihood.start(part, seen[rows][:, live]), np.zeros(len(rows), dtype=bool)
            else:
                beta, settled = self._fast(face, likelihood, part)
            smaller = self._newton(face, likelihood, part, beta, settled)
            work += [(cells, rows[moved], True) for cells, moved in smaller]
            means = likelihood.means(part, beta)
            if not live.all():
                means, inside = np.zeros((len(rows), len(live))), means
                means[:, live] = inside
            target_rows, factors = face.targets
            seen[rows] = means
            targets[rows[settled]] = np.where(factors == 1, np.exp(beta[settled] @ target_rows.T), factors)
        solution = Solution(seen, targets[:, : design.strata], targets[:, design.strata :], [design] * size)
        return self._bound(design, tables, solution) if self._bounded and extra else solution

    def _fast(self, face: Face, likelihood: Likelihood, tables: Tables) -> tuple[Floats, Bools]:
        """Coefficients from the fast path, and which tables it settled. The others have NaN."""
        beta, settled = np.full((len(tables), len(face.columns)), np.nan), np.zeros(len(tables), dtype=bool)
        if face.design.is_dense and len(tables) >= _FAST_FROM:
            centre, middle, found = tables.mean(), beta[:1].copy(), np.zeros(1, dtype=bool)
            self._newton(face, likelihood, centre, middle, found)
            if found[0]:
                path = FixedInformation(likelihood, face.design.margins[face.live], centre, middle)
                for block in blocks(len(tables), _CACHE_ENTRIES // len(face.x)):
                    beta[block], settled[block] = path.solve(tables[block])
                beta[~settled] = np.nan
        return beta, settled

    def _newton(
        self, face: Face, likelihood: Likelihood, tables: Tables, beta: Floats, settled: Bools
    ) -> list[tuple[Bools, Ints]]:
        """Maximise for the tables not yet settled, in place. Returns those that belong on smaller faces.

        A table stays unsettled if its maximum is not unique.
        """
        waiting, smaller = ~settled, []
        width = (face.x.shape[0] + tables.vague.shape[1]) * face.x.shape[1]
        block = max(4 * _CACHE_ENTRIES // width, 1) if face.design.is_dense else 1
        while (rows := np.flatnonzero(waiting)[:block]).size:
            if np.isnan(beta[rows[0], 0]):
                beta[rows] = likelihood.start(tables[rows])
            damping = np.ones(len(tables))
            for _ in range(_ROUNDS):
                part, current, held = tables[rows], beta[rows], damping[rows]
                done, promised = likelihood.newton(part, current, held, _STEPS)
                beta[rows], damping[rows] = current, held
                means = likelihood.means(part, current)
                for i, support in self._supports(part, means, done, promised):
                    if waiting[rows[i]] and not (cells := self._facial_set(face, support))[face.live].all():
                        moved = rows[i : i + 1]
                        if self.spread is None:  # and so does every table with nobody in the cells that go
                            moved = np.flatnonzero(waiting & ~tables.known[:, ~cells[face.live]].any(axis=1))
                        smaller.append((cells, moved))
                        waiting[moved] = False
                done &= waiting[rows]
                settled[rows[done]], waiting[rows[done]] = True, False
                if self.spread is not None and done.any():
                    observed = likelihood.information(part[done], means[done])
                    settled[rows[done]] = least_share(observed, gram(face.x, means[done])) > 1e-8
                if not (rows := rows[waiting[rows]]).size:
                    break
            waiting[rows] = False
        faces = groups(np.array([cells for cells, _ in smaller])) if smaller else []
        return [(cells, np.concatenate([smaller[i][1] for i in alike])) for cells, alike in faces]

    def _supports(
        self, tables: Tables, means: Floats, done: Bools, promised: Floats
    ) -> Iterator[tuple[int, Bools]]:
        """For each table that may lie on a smaller face, the live cells that are sure to be positive.

        With complete data those are the cells with people. Where rows are shared among cells the
        counts cannot tell, so the fit does: once nothing is left to gain, a cell has vanished if it
        holds neither a known person nor a hundred-thousandth of one.
        """
        sure, suspect = tables.known > 0, ~done
        if self.spread is not None:
            sure |= means > _VANISHED * tables.vague.min(initial=1, where=tables.vague > 0)
            suspect = np.abs(promised) < _VANISHED
        for i in np.flatnonzero(suspect & ~sure.all(axis=1)):
            yield int(i), sure[i]

    def _facial_set(self, face: Face, support: Bools) -> Bools:
        cells = face.live.copy()
        cells[face.live] = support
        return self.face(face.design, cells).facial_set

    def _bound(self, design: Design, tables: Tables, solution: Solution) -> Solution:
        """Chao's parameters cannot be negative. As in Rcapture, the first that is gets fixed at zero."""
        negative = ~(solution.extra >= 1)
        for column in range(negative.shape[1]):
            if (rows := np.flatnonzero(negative[:, column] & (negative.argmax(axis=1) == column))).size:
                again = self._solve(design.without_extra(column), tables[rows])
                solution.seen[rows], solution.missed[rows] = again.seen, again.missed
                for row, used in zip(rows, again.designs, strict=True):
                    solution.designs[row] = used
        return solution


def groups(patterns: Bools) -> list[tuple[Bools, Ints]]:
    """Each distinct row, with the positions where it occurs."""
    varying = patterns[:, patterns.any(axis=0) & ~patterns.all(axis=0)]
    if not varying.size:
        return [(patterns[0], np.arange(len(patterns)))] if len(patterns) else []
    packed = np.ascontiguousarray(np.packbits(varying, axis=1))
    _, group = np.unique(packed.view(f"V{packed.shape[1]}").ravel(), return_inverse=True)
    members = np.split(np.argsort(group, kind="stable"), np.bincount(group).cumsum()[:-1])
    return [(patterns[rows[0]], rows) for rows in members]


def blocks(total: int, size: int) -> list[slice]:
    size = max(size, 1)
    return [slice(start, min(start + size, total)) for start in range(0, total, size)]
