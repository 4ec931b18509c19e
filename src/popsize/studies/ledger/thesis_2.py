"""The ledger's checks of thesis chapter 2, at the thesis's own settings."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from popsize.loglinear import fit
from popsize.sensitivity import headline_coverage, multiplier_table, vary_dependence
from popsize.sensitivity.vary import ODDS_RATIOS
from popsize.studies import published
from popsize.studies.ledger.comparison import Cause, Check, Load, printed
from popsize.studies.ledger.recalculation import (
    DIGIT,
    SEED,
    SIGMAS,
    amend,
    fit_values,
    grid_values,
    label,
    limit_checks,
    recomputed,
)

REPLICATES = 10_000

POINT = Cause(
    "A point for a comma",
    "Two entries have a decimal point in place of the thousands separator. Their digits are right.",
)


def checks(load: Load) -> list[Check]:
    found = [
        *_partly_observed("AII", "2.7", "2.8"),
        *_partly_observed("Polish", "2.9", "2.10"),
        *_miscellany(),
    ]
    for group in published.GROUPS:
        found += [*_two_registers(group), *_bootstraps(group)]
    slips = {
        (check.table, check.item): {"with_slip": round(check.computed or 0) / 1000, "cause": POINT}
        for check in found
        if check.table == "2.8" and "GBA:HKS" in check.item and check.item.endswith("0.5")
    }
    own = {at: printed("2.10", f"Polish, GBA:HKS, population, odds ratio {at}") for at in (1, 1.5)}
    slips["2.10", "Polish, GBA:HKS, ratio, odds ratio 1.5"] = {"implied": own[1] / own[1.5], "cause": DIGIT}
    doubled = printed("2.5", "Polish, number missed, odds ratio 2")
    slips["text", "section 2.3: Polish, number missed"] = {"implied": doubled / 2, "cause": DIGIT}
    return amend(amend(found, slips), _early_rounding({(c.table, c.item): c.computed for c in found}))


def _early_rounding(exact: dict[tuple[str, str], Any]) -> dict[tuple[str, str], dict[str, Any]]:
    by_sex = [("2.5", f"Polish, {name}, odds ratio 1") for name in ("number missed", "population")]
    rounded = {key: round(exact[key], 1) for key in by_sex}
    missed = exact["2.10", "Polish, GBA:HKS, number missed, odds ratio 1"]
    rounded["2.10", "Polish, GBA:HKS, number missed, odds ratio 2"] = 2 * round(missed)
    centre, limit = exact["text", "section 2.2: AII, population"], "section 2.5: AII, asymptotic lower limit"
    rounded["text", limit] = round(centre, 1) - (centre - exact["text", limit])
    return {key: {"rounded": value} for key, value in rounded.items()}


def _two_registers(group: str) -> Iterator[Check]:
    plain = fit(published.table("2.1", group), "independence")
    by_sex = fit(published.table("2.3", group), published.BY_SEX)
    coverage = {"implied coverage in percent": 100 * headline_coverage(plain.table)}
    sexes = {f"number missed, {row.sex}": row.missed for row in by_sex.by("sex").itertuples()}
    for model, number, section, more in ((plain, "2.2", "2.2", coverage), (by_sex, "2.5", "2.3", sexes)):
        values = grid_values(vary_dependence(model), "odds_ratio") | fit_values(model) | more
        yield from recomputed(number, f"{group}, ", values)
        yield from recomputed("text", f"section {section}: {group}, ", values)


def _bootstraps(group: str) -> Iterator[Check]:
    for counts, model, number in (("2.1", "independence", "2.2"), ("2.3", published.BY_SEX, "2.5")):
        for theta in ODDS_RATIOS:
            fitted = fit(published.table(counts, group), model, odds_ratios={"GBA:HKS": theta})
            draws = fitted.bootstrap(REPLICATES, seed=SEED).population
            se, at = float(draws.std(ddof=1)), f"odds ratio {label(theta)}"
            error = se * np.sqrt((pd.Series(draws).kurt() + 2) / (4 * REPLICATES))
            yield Check(number, f"{group}, standard error, {at}", se, monte_carlo=SIGMAS * 2**0.5 * error)
            if number == "2.2":
                yield from limit_checks("2.12", f"{group}, {{}} limit, {at}", draws)


def _partly_observed(group: str, cells: str, grid: str) -> Iterator[Check]:
    fitted = fit(published.table(cells, group), published.PARTLY_OBSERVED)
    values = fit_values(fitted)
    for level, name in enumerate(["not married", "married"]):
        cell = f"fitted count, GBA=0 HKS=1 married={level} city=1"
        values[f"in the HKS alone and in a city, {name}"] = values[cell]
    yield from recomputed(cells, f"{group}, ", values)
    yield from recomputed("text", f"section 2.4: {group}, ", values)
    for term in published.UNVERIFIABLE_TERMS:
        values = grid_values(vary_dependence(fitted, term=term), "odds_ratio")
        yield from recomputed(grid, f"{group}, {term}, ", values)
        yield from recomputed("text", f"section 2.4: {group}, {term}, ", values)


def _miscellany() -> Iterator[Check]:
    hospital = fit(multiplier_table(**published.HOSPITAL), "independence")
    hospital_only, gba_only, _ = hospital.table.counts
    yield from recomputed("2.11", "", {"in the GBA only": gba_only, "in hospital only": hospital_only})
    values = fit_values(hospital) | {
        "share registered": headline_coverage(hospital.table),
        "not registered": hospital_only + hospital.missed,
    }
    yield from recomputed("text", "section 2.5: multiplier method, ", values)
    plain = fit(published.table("2.1", "AII"), "independence")
    limits = {
        "lower limit": plain.population - 1.96 * plain.se,
        "upper limit": plain.population + 1.96 * plain.se,
    }
    yield from recomputed("text", "section 2.5: AII, asymptotic ", limits)
