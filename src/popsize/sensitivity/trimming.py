"""Zhang and Dunne's remedy for erroneous captures: leave out the records that are most suspect."""

from __future__ import annotations

import math
from collections.abc import Sequence

import pandas as pd

from popsize.errors import InputError, NoEstimateError, unknown_name
from popsize.loglinear import Model, fit
from popsize.tables import CaptureTable


def trim(table: CaptureTable, register: str, score: str, levels: Sequence[str]) -> CaptureTable:
    """Remove from `register` its records at these levels of the covariate `score`, linked or not.

    A person who is in another register too stays in that one. Records without a score stay. The result has
    no covariates; with two registers its fit is Zhang and Dunne's trimmed dual-system estimate.
    """
    column, scored = table.positions([register], "register") + table.positions([score], "covariate")
    known, codes = table.levels[score], table.codes[:, : len(table.registers)].copy()
    for level in [levels] if isinstance(levels, str) else levels:
        if str(level) not in known:
            raise unknown_name(f"level of {score}", str(level), known)
        codes[table.codes[:, scored] == known.index(str(level)), column] = 0
    if not table.counts[codes[:, column] == 1].any():
        raise InputError(f"That would trim every record of {register}. Leave at least one level of {score}.")
    return CaptureTable(table.registers, {}, codes, table.counts * codes.any(axis=1), table.notes)


def trimming_curve(
    table: CaptureTable,
    register: str,
    score: str,
    levels: Sequence[str],
    model: str | Model = "independence",
) -> pd.DataFrame:
    """The estimate before trimming, and after each of `levels` is trimmed in turn, most suspect first.

    `trimmed` counts the records removed so far, and `linked` those of them that another register holds.
    The limits are 95% profile limits. The curve falls while erroneous records go, and then flattens.
    """
    levels, rows = [levels] if isinstance(levels, str) else list(levels), []
    for step, level in enumerate(["", *levels]):
        part = trim(table, register, score, levels[:step])
        size = part.counts @ part.codes[:, table.registers.index(register)]
        try:
            result = fit(part, model)
            estimate = [result.population, result.se, *result.interval(0.95, "profile")]
        except NoEstimateError:
            if not step:
                raise
            estimate = [math.nan] * 4
        rows.append((str(level), size, part.observed, *estimate))
    frame = pd.DataFrame(rows, columns=["level", "size", "observed", "population", "se", "lower", "upper"])
    frame.insert(1, "trimmed", frame["size"][0] - frame.pop("size"))
    frame.insert(2, "linked", frame["trimmed"] - (frame["observed"][0] - frame["observed"]))
    return frame
