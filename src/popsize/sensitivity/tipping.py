"""The smallest violation of each assumption that changes a conclusion."""

from __future__ import annotations

import math
from collections.abc import Callable
from numbers import Real

import numpy as np
import pandas as pd

from popsize.errors import InputError
from popsize.loglinear import Fit
from popsize.sensitivity.adjustments import adjusted_register
from popsize.sensitivity.record_moves import Split
from popsize.sensitivity.violations import NAMES, SYMBOLS, Violations
from popsize.tables import Floats

_SCAN = np.linspace(0, 1, 101) ** 2  # from no violation to the end of the range, densest where it is small
_LARGEST_ODDS_RATIO = 1000.0


def tipping_points(
    fit: Fit,
    share: float | None = None,
    threshold: float | None = None,
    *,
    term: str | None = None,
    register: str | None = None,
    split: Split = None,
) -> pd.DataFrame:
    """The θ, β and γ nearest to 1 that each, alone, take the population estimate to a target.

    The targets lie a `share` below and above the estimate (10% if nothing is given), or at `threshold`.
    `value` is NaN where no rate from `least` to `most` gets there, and `population` is then the nearest
    estimate found. `statement` says either in words. Both sides of 1 are scanned outwards in 100 steps and
    the first crossing is refined, so the estimate need not move steadily in one direction.
    """
    violations, rows = Violations(fit, term, register, split), []
    targets = _targets(fit, share, threshold)
    for name in NAMES:

        def respond(rates: Floats, name: str = name) -> Floats:
            return violations.estimate({name: rates}).population

        least, most = violations.allowed(name)
        if name == "odds_ratio":
            least, most = 1 / _LARGEST_ODDS_RATIO, _LARGEST_ODDS_RATIO
        ends = [end for end in (least, most) if end != 1 and math.isfinite(end)] or [1.0]
        paths = [end**_SCAN if name == "odds_ratio" else 1 + (end - 1) * _SCAN for end in ends]
        scans = [(path, respond(path)) for path in paths]
        place = term if name == "odds_ratio" else adjusted_register(fit.table, register)
        where = f" for {place}" if place else ""
        for direction, target in targets.items():
            sign = 1 if direction == "up" else -1
            found = [point for scan in scans if (point := _first_crossing(respond, *scan, target, sign))]
            goal = f"{'raises' if sign > 0 else 'lowers'} the estimate to {target:,.0f}"
            if found:
                value, population = min(found, key=lambda point: _size(name, point[0]))
                statement = f"{SYMBOLS[name]} = {_spelt(value)}{where} {goal}."
            else:
                value, population = math.nan, sign * np.nanmax([sign * scan[1] for scan in scans])
                statement = f"No {SYMBOLS[name]} from {least:.4g} to {most:.4g}{where} {goal}."
            rows.append((NAMES[name], direction, target, value, population, least, most, statement))
    columns = ["violation", "direction", "target", "value", "population", "least", "most", "statement"]
    return pd.DataFrame(rows, columns=columns)


def _targets(fit: Fit, share: float | None, threshold: float | None) -> dict[str, float]:
    if share is not None and threshold is not None:
        raise InputError("Give either a share or a threshold for the tipping points, not both.")
    if threshold is not None:
        if not isinstance(threshold, Real) or not 0 < threshold < math.inf:
            raise InputError(f"threshold must be a positive number of people; got {threshold!r}.")
        return {"up" if threshold > fit.population else "down": float(threshold)}
    share = 0.1 if share is None else share
    if not isinstance(share, Real) or not 0 < share < 1:
        raise InputError(f"share must lie between 0 and 1, such as 0.1 for 10%; got {share!r}.")
    return {"down": fit.population * (1 - share), "up": fit.population * (1 + share)}


def _first_crossing(
    respond: Callable[[Floats], Floats], rates: Floats, population: Floats, target: float, sign: int
) -> tuple[float, float] | None:
    """The first rate on a path at which the target is reached, and the estimate there."""
    if not (reached := sign * (population - target) >= 0).any():
        return None
    first = int(reached.argmax())
    before, after, estimate = rates[max(first - 1, 0)], rates[first], population[first]
    for _ in range(5):
        rates = np.linspace(before, after, 25)
        population = np.r_[respond(rates[1:-1]), estimate]
        first = int((sign * (population - target) >= 0).argmax())
        before, after, estimate = rates[first], rates[first + 1], population[first]
    return float(after), float(estimate)


def _size(name: str, rate: float) -> float:
    return abs(math.log(rate) if name == "odds_ratio" else rate - 1)


def _spelt(rate: float) -> str:
    """With enough digits to tell the rate from 1 and from 0."""
    gap = max(min(abs(rate - 1), rate), 1e-8)
    return f"{rate:.{max(2, 1 - math.floor(math.log10(gap)))}f}"
