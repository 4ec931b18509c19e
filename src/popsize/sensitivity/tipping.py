"""The smallest violation of each assumption that changes a conclusion."""

from __future__ import annotations

import math
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from popsize.errors import InputError
from popsize.loglinear import Fit
from popsize.loglinear.numeric_result import NumericFit
from popsize.progress import progress
from popsize.sensitivity.record_moves import Split
from popsize.sensitivity.violations import NAMES, SYMBOLS, Violations
from popsize.sensitivity.worst_split import worst_splits
from popsize.tables import Floats

_SCAN = np.linspace(0, 1, 101) ** 2  # from no violation to the end of the range, densest where it is small
_LARGEST_ODDS_RATIO = 1000.0
_SIGNS = {"down": -1, "up": 1}
_COLUMNS = ["violation", "direction", "target", "value", "population", "least", "most", "statement"]
_COLUMNS += ["people", "worst_value", "worst_people", "worst_split"]


def tipping_points(
    fit: Fit | NumericFit,
    share: float | None = None,
    threshold: float | None = None,
    *,
    term: str | None = None,
    register: str | None = None,
    split: Split = None,
) -> pd.DataFrame:
    """Find the θ, β and γ nearest to 1 that each, alone, take the population estimate to a target.

    Both sides of 1 are scanned outwards in 100 steps and the first crossing is refined, so the estimate need
    not move steadily in one direction.

    Parameters
    ----------
    fit : Fit or NumericFit
        The estimate. Its model and other settings stay as they are.
    share : float, optional
        Put the targets this share below and above the estimate; 10% if nothing is given.
    threshold : float, optional
        Or else, the one population that matters.
    term : str, optional
        Where θ acts, as in `vary_dependence`.
    register, split : optional
        Where β and γ act, as in `adjust_linkage`.

    Returns
    -------
    DataFrame
        A row for each `violation` and `direction`, with its `target` and a `statement` in words. `value` is
        the rate, and `people` is what it amounts to: the change in the number missed, the links made or
        broken, or the records removed. They are NaN where no rate from `least` to `most` gets there, and
        `population` is then the nearest estimate found. With three or more registers, linkage error also has
        `worst_value` and `worst_people`, for the `worst_split` of the links that was found.

    Examples
    --------
    >>> import popsize
    >>> table = popsize.CaptureTable.from_counts(["A", "B"], {"11": 200, "10": 600, "01": 100})
    >>> print(*tipping_points(popsize.fit(table), threshold=1000)["statement"], sep="\\n")
    θ = 0.33 lowers the estimate to 1,000: negative dependence, with 200 fewer people missed.
    β = 0.60 for B lowers the estimate to 1,000: 40 missed links.
    γ = 0.50 for B lowers the estimate to 1,000: 50 records of people who do not belong.
    """
    violations, targets, rows = Violations(fit, term, register, split), _targets(fit, share, threshold), []
    for name, label in progress(NAMES.items(), "Tipping points"):
        scan = _Scan(violations, name)
        for direction, target in targets.items():
            sign = _SIGNS[direction]
            row: dict[str, Any] = {"violation": label, "direction": direction, "target": target}
            row |= {"least": scan.least, "most": scan.most, "population": scan.furthest(sign)}
            if point := scan.crossing(target, sign):
                row |= point._asdict()
            if name == "beta" and len(fit.table.registers) > 2:
                row |= _worst_case(violations, point, target, sign)
            rows.append(row)
    frame = pd.DataFrame(rows, columns=_COLUMNS)
    return frame.assign(statement=statements(frame, violations))


def statements(points: pd.DataFrame, violations: Violations) -> list[str]:
    """The rows of `tipping_points` in words."""
    sentences = []
    for row in points.itertuples():
        name = next(name for name, label in NAMES.items() if label == row.violation)
        place = violations.term if name == "odds_ratio" else violations.adjustment.register
        where = f" for {place}" if place else ""
        goal = f"{'raises' if row.direction == 'up' else 'lowers'} the estimate to {row.target:,.0f}"
        if math.isnan(row.value):
            searched = "" if math.isnan(row.least) else f" from {row.least:.4g} to {row.most:.4g}"
            words = f"No {SYMBOLS[name]}{searched}{where} {goal}."
        elif name == "odds_ratio":
            missed = _counted(row.people, "more" if row.direction == "up" else "fewer", "person", "people")
            kind = dependence_in_words(row.value, violations)
            words = f"θ = {spelt(row.value)}{where} {goal}: {kind}, with {missed} missed."
        else:
            amount = records_in_words(name, row.value, row.people)
            words = f"{SYMBOLS[name]} = {spelt(row.value)}{where} {goal}: {amount}."
        if isinstance(row.worst_split, str):
            amount = records_in_words(name, row.worst_value, row.worst_people)
            when = "With the links spread otherwise," if math.isnan(row.value) else "At worst"
            words += f" {when} β = {spelt(row.worst_value)} does it: {amount}, split as {row.worst_split}."
        sentences.append(words)
    return sentences


def dependence_in_words(theta: float, violations: Violations) -> str:
    """The direction of θ. It is an odds ratio of two registers only where there are just two."""
    registers, direction = len(violations.fit.table.registers), "positive" if theta > 1 else "negative"
    if registers == 2 or violations.term:
        return f"{direction} dependence"
    return f"a {direction} {'three' if registers == 3 else registers}-way interaction"


def records_in_words(name: str, rate: float, people: float, where: str = "") -> str:
    """What a value of `beta` or `gamma` amounts to."""
    if name == "gamma":
        return f"{_counted(people, '', 'record', 'records')}{where} of people who do not belong"
    return _counted(people, "missed" if rate < 1 else "false", "link", "links") + where


class _Point(NamedTuple):
    value: float
    population: float
    people: float


class _Scan:
    """The estimate along one rate, outwards from 1 to both ends of its range."""

    def __init__(self, violations: Violations, name: str) -> None:
        self.violations, self.name = violations, name
        if name == "odds_ratio":
            self.least, self.most = 1 / _LARGEST_ODDS_RATIO, _LARGEST_ODDS_RATIO
        else:
            self.least, self.most = violations.allowed(name)
        ends = [end for end in (self.least, self.most) if end != 1 and math.isfinite(end)] or [1.0]
        self.paths = [end**_SCAN if name == "odds_ratio" else 1 + (end - 1) * _SCAN for end in ends]
        self.populations = [self._population(path) for path in self.paths]

    def furthest(self, sign: int) -> float:
        return float(sign * np.nanmax(sign * np.array(self.populations)))

    def crossing(self, target: float, sign: int) -> _Point | None:
        """The rate nearest to 1 at which the estimate reaches the target."""
        sides = zip(self.paths, self.populations, strict=True)
        points = filter(None, (self._first_crossing(*side, target, sign) for side in sides))
        if self.name == "odds_ratio":
            return min(points, key=lambda point: abs(math.log(point.value)), default=None)
        return min(points, key=lambda point: abs(point.value - 1), default=None)

    def _first_crossing(self, rates: Floats, population: Floats, target: float, sign: int) -> _Point | None:
        if not (reached := sign * (population - target) >= 0).any():
            return None
        first = int(reached.argmax())
        before, after, estimate = rates[max(first - 1, 0)], rates[first], population[first]
        for _ in range(5):
            rates = np.linspace(before, after, 25)
            population = np.r_[self._population(rates[1:-1]), estimate]
            first = int((sign * (population - target) >= 0).argmax())
            before, after, estimate = rates[first], rates[first + 1], population[first]
        if self.name == "odds_ratio":
            people = abs(estimate - self.violations.fit.population)
        else:
            people = abs(after - 1) * self.violations.adjustment.people_alone
        return _Point(float(after), float(estimate), float(people))

    def _population(self, rates: Floats) -> Floats:
        return self.violations.estimate({self.name: rates}).population


def _worst_case(violations: Violations, usual: _Point | None, target: float, sign: int) -> dict[str, Any]:
    """The linkage tipping point under the worst split. The split is named only if it beats the usual one."""
    worst, named = usual, None
    for split in worst_splits(violations, target, sign, usual.people if usual else math.inf):
        other = Violations(violations.fit, None, violations.adjustment.register, split)
        point = _Scan(other, "beta").crossing(target, sign)
        if point and (worst is None or point.people < 0.999 * worst.people):
            worst = point
            named = ", ".join(f"{name} {share:.0%}" for name, share in split.items() if share > 0.005)
    return {"worst_value": worst.value, "worst_people": worst.people, "worst_split": named} if worst else {}


def _targets(fit: Fit | NumericFit, share: float | None, threshold: float | None) -> dict[str, float]:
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


def _counted(number: float, kind: str, one: str, several: str) -> str:
    """Such as `12 missed links`. Part of a record does not exist, so it takes a whole one to get there."""
    whole = math.ceil(round(number, 3))
    return " ".join(filter(None, [f"{whole:,}", kind, one if whole == 1 else several]))


def spelt(rate: float) -> str:
    """With enough digits to tell the rate from 1 and from 0."""
    gap = max(min(abs(rate - 1), rate), 1e-8)
    return f"{rate:.{max(2, 1 - math.floor(math.log10(gap)))}f}"
