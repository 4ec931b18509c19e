"""Strata that a register does not cover, and the assumption on which their size then rests."""

from collections import defaultdict

import numpy as np

from popsize.errors import some
from popsize.loglinear.terms import Model
from popsize.tables import MISSING, Absence, Bools, CaptureTable

_EXPECTED = 3  # people; an empty cell that should have held fewer is put down to chance


def suspected_absences(table: CaptureTable) -> list[Absence]:
    """Where a register holds nobody at a level, by more than chance, and that has not been declared."""
    found = []
    for covariate, levels in table.levels.items():
        column = table.codes[:, table.variables.index(covariate)]
        counts, level_of = np.where(column == MISSING, 0, table.counts), np.maximum(column, 0)
        shares = np.bincount(level_of, counts, len(levels)) / max(counts.sum(), 1)
        for register, member in zip(table.registers, table.codes.T, strict=False):
            held = np.bincount(level_of, counts * member, len(levels))
            empty = np.flatnonzero((held == 0) & (shares * held.sum() >= _EXPECTED))
            found += [Absence(register, covariate, levels[i]) for i in empty]
    return [absence for absence in found if absence not in table.absent]


def borrowing_warnings(table: CaptureTable) -> list[str]:
    """For the first few strata that lack a register: what is assumed there, and how to vary it."""
    suspected, lacking, found = suspected_absences(table), defaultdict(list), []
    if suspected:
        found.append(
            f"{_holds_nobody(suspected)}. If the register does not cover that stratum, say so with "
            f"--absent {suspected[0]}."
        )
    for register, covariate, level in (*table.absent, *suspected):
        lacking[covariate, level].append(register)
    for (covariate, level), without in list(lacking.items())[:3]:
        others = [name for name in table.registers if name not in without]
        term = Model(table.variables).label(tuple(table.positions([*others, covariate])))
        assumption = (
            f"only {others[0]} covers it, and is assumed to hold the same share of it as of the other strata"
            if len(others) == 1
            else f"only {' and '.join(others)} cover it, and are assumed to depend on each other there as "
            "in the other strata"
        )
        if others:
            found.append(
                f"The size of {covariate}={level} rests on borrowing: {assumption}. The table cannot check "
                f'that. Vary it with --odds-ratio "{term}[{level}]=2".'
            )
    return found


def no_remedy(table: CaptureTable, failed: Bools) -> str | None:
    """What to say in place of a simpler model, if the strata without an estimate lack a register."""
    by_stratum, k = failed.reshape(table.shape[len(table.registers) :]), len(table.registers)
    causes = []
    for absence in (*table.absent, *suspected_absences(table)):
        _, covariate, level = table.locate(absence)
        if by_stratum.take(level, axis=covariate - k).any():
            causes.append(absence)
    if not causes or failed.all():
        return None
    return (
        f"{_holds_nobody(causes)}, so the table cannot tell the size of that stratum. A simpler model gives "
        "a number only by assuming that it is covered as the other strata are. Estimate those without it, "
        "or add a register that covers it."
    )


def _holds_nobody(absences: list[Absence]) -> str:
    return some(
        (f"{name} holds nobody with {covariate}={level}" for name, covariate, level in absences), 3, "; "
    )
