"""How a printed result is compared with its recalculation."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from decimal import Decimal
from functools import cache

import pandas as pd

from popsize.errors import PopsizeError, some
from popsize.paths import compendium

Load = Callable[[str], pd.DataFrame | None]
Key = tuple[str, str, str]

COLUMNS = ["source", "table", "item", "printed", "computed", "status", "note"]
STATUSES = ["reproduced", "misprint", "unexplained", "needs-microdata"]


@dataclass(frozen=True)
class Cause:
    """Why some results differ from their recalculation: a short title, and an explanation in plain text."""

    title: str
    note: str


UNKNOWN = Cause("No cause found", "The method as described gives another value.")
ROUNDING = Cause(
    "Rounding along the way",
    "The last printed digit follows once an intermediate result is rounded, or the final one is cut off.",
)


@dataclass(frozen=True)
class Check:
    """The recalculation of one printed result, from the correct inputs and in the printed unit.

    It agrees with print within half a unit of the last printed digit, plus `monte_carlo` for a random result;
    failing that, `rounded` may agree: the same calculation, rounded at the step where the source rounds.
    A disagreement is a misprint only if a calculation shows the slip: `with_slip`, the value when the slip
    is made, agrees with print; or `implied`, the value that the source's own other numbers give, agrees with
    `computed`. With `needs_microdata`, `computed` is a synthetic analogue or None, and is not compared.
    """

    table: str
    item: str
    computed: float | None
    source: str = "thesis"
    monte_carlo: float = 0.0
    rounded: float | None = None
    with_slip: float | None = None
    implied: float | None = None
    needs_microdata: bool = False
    cause: Cause = UNKNOWN


def printed(table: str, item: str, source: str = "thesis") -> float:
    """A printed result. It may be compared, or show a slip, but never enters a `computed` value."""
    return float(_printed_results()[source, table, item])


def is_printed(table: str, item: str, source: str = "thesis") -> bool:
    return (source, table, item) in _printed_results()


def require_all(checks: Iterable[Check]) -> None:
    """Refuse a list of checks that leaves out a printed result."""
    if unchecked := _printed_results().keys() - {_key(check) for check in checks}:
        raise PopsizeError(f"Printed results without a check: {_listed(unchecked)}.")


def compare(checks: Iterable[Check]) -> pd.DataFrame:
    """`COLUMNS` for these checks, then the workings: the tolerance, the other values and the cause."""
    checks = list(checks)
    keys = Counter(map(_key, checks))
    if unknown := [key for key, times in keys.items() if times > 1 or key not in _printed_results()]:
        raise PopsizeError(f"Checks that are repeated or have no printed result: {_listed(unknown)}.")
    by_key = {_key(check): check for check in checks}
    return pd.DataFrame(judge(by_key[key], text) for key, text in _printed_results().items() if key in keys)


def judge(check: Check, text: str) -> dict[str, object]:
    """One row of the ledger. `text` keeps the printed digits: `1.10`, or `53e3` for 53 thousand."""
    value = float(text)
    tolerance = 0.5 * 10.0 ** int(Decimal(text).as_tuple().exponent) + check.monte_carlo

    def agree(first: float | None, second: float | None) -> bool:
        return first is not None and second is not None and abs(first - second) <= tolerance * (1 + 1e-6)

    if check.needs_microdata:
        status = "needs-microdata"
    elif agree(check.computed, value) or agree(check.rounded, value):
        status = "reproduced"
    elif agree(check.with_slip, value) or any(
        agree(check.implied, v) for v in (check.computed, check.rounded)
    ):
        status = "misprint"
    else:
        status = "unexplained"
    cause = check.cause
    if status == "reproduced":
        cause = Cause("", "") if agree(check.computed, value) else ROUNDING
    synthetic = check.needs_microdata and check.computed is not None and not math.isnan(check.computed)
    return {
        **dict(zip(COLUMNS, _key(check), strict=False)),
        "printed": value,
        "computed": math.nan if check.computed is None else float(check.computed),
        "status": status,
        "note": cause.note + " The computed value is a synthetic analogue." * synthetic,
        "tolerance": math.nan if check.needs_microdata else tolerance,
        "rounded": math.nan if check.rounded is None else check.rounded,
        "with_slip": math.nan if check.with_slip is None else check.with_slip,
        "implied": math.nan if check.implied is None else check.implied,
        "cause": cause.title,
        "as_printed": text,
    }


def _key(check: Check) -> Key:
    return check.source, check.table, check.item


def _listed(keys: Iterable[Key]) -> str:
    return some(sorted(" ".join(key) for key in keys), separator="; ")


@cache
def _printed_results() -> dict[Key, str]:
    files = sorted((compendium() / "data" / "published").glob("printed-*.csv"))
    rows = pd.concat(pd.read_csv(file, dtype=str) for file in files)
    keys = list(zip(rows["source"], rows["table"], rows["item"], strict=True))
    if repeated := [key for key, times in Counter(keys).items() if times > 1]:
        raise PopsizeError(f"Printed results that are listed twice: {_listed(repeated)}.")
    return dict(zip(keys, rows["printed"], strict=True))
