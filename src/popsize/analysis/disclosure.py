"""What a report may show where small counts are confidential.

Blanking small cells is not enough, since totals give them back. Instead every number of people is shown as a
multiple of the minimum cell size. Any sum or difference of them is then such a multiple too.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from popsize.errors import InputError, PopsizeError
from popsize.tables import CaptureTable

_PEOPLE = {"observed", "missed", "population", "lower", "upper", "range_lower", "range_upper", "median"}
_PEOPLE |= {"se", "target", "people", "worst_people", "borrowed"}
_SETTINGS = {"level", "odds_ratios", "odds_ratio", "beta", "gamma", "factor"}
_WITHHELD = {"aic", "bic", "least", "most", "most_missed", "failed"}  # simple functions of the exact counts


@dataclass(frozen=True)
class Disclosure:
    """Each method returns what may be shown of its argument. Without a `min_cell`, that is all of it."""

    min_cell: int | None = None

    def people(self, number: float) -> float:
        return number if self.min_cell is None else float(np.round(number / self.min_cell) * self.min_cell)

    def table(self, table: CaptureTable) -> CaptureTable:
        """Round the running total of the cells, so that many small cells still add up to about their sum."""
        if self.min_cell is None:
            return table
        if table.observed < self.min_cell:
            raise InputError(
                f"The whole table holds fewer than {self.min_cell} people, the minimum cell size."
            )
        counts = np.diff([self.people(total) for total in table.counts.cumsum()], prepend=0)
        return replace(
            table, codes=table.codes[counts > 0], counts=counts[counts > 0], notes=(), numbers=None
        )

    def frame(self, frame: pd.DataFrame) -> pd.DataFrame:
        if self.min_cell is None:
            return frame
        shown = {name: self.value(list(frame[name]), name) for name in frame.select_dtypes(float)}
        return frame.assign(**pd.DataFrame(shown, frame.index, dtype=float))

    def value(self, value: Any, name: str = "") -> Any:
        """A figure called `name`, or a list or dictionary of them. Ratios keep two significant digits."""
        if self.min_cell is None or name in _SETTINGS:
            return value
        if name == "warnings":
            return self.warnings(value)
        if isinstance(value, dict):
            return {key: self.value(item, key) for key, item in value.items()}
        if isinstance(value, list):
            return [self.value(item, name) for item in value]
        if name in _WITHHELD:
            return None
        if not isinstance(value, float):
            return value
        return self.people(value) if name in _PEOPLE else float(f"{value:.2g}")

    @contextmanager
    def errors(self) -> Iterator[None]:
        """Withhold the message of an error that has a number in it, since a batch keeps such messages."""
        try:
            yield
        except PopsizeError as error:
            if self.min_cell is None or not any(map(str.isdigit, str(error))):
                raise
            raise type(error)(
                "No report could be made. The reason is withheld, because it may quote small counts. "
                "To read it, run again without the minimum cell size."
            ) from None

    def warnings(self, warnings: Sequence[str]) -> list[str]:
        """Warnings quote cells, most often the smallest."""
        if self.min_cell is None or not warnings:
            return list(warnings)
        return [
            "There are warnings that are withheld here, because they may quote small counts. Whoever holds "
            "the data can read them with popsize estimate, and should do so before publishing."
        ]
