"""The ledger's checks of the conference paper, the ONS paper and the slides."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from popsize.loglinear import Fit, fit
from popsize.sensitivity import register_sizes, vary_dependence
from popsize.studies import published
from popsize.studies.chapter1 import census
from popsize.studies.ledger.comparison import Cause, Check, Load, printed
from popsize.studies.ledger.recalculation import (
    SEED,
    SIGMAS,
    fit_values,
    grid_values,
    limit_checks,
    recomputed,
)

OBSERVED = Cause(
    "A few too many observed",
    "The populations in the upper half of the conference paper's Table 3 exceed the 27,594 people observed "
    "plus its own numbers missed by 8 or 9. Thesis Table 2.5 has the right sums.",
)
COVARIATES = Cause(
    "Unpublished covariates",
    "The conference paper's Polish estimates are conditional on sex, age and area, and that table is not "
    "published.",
)
LOW_COVERAGE = Cause(
    "The ONS estimates at 70% census coverage",
    "The paper lets census probabilities vary between people without saying how; ours are equal. That may "
    "account for the first of the two numbers but not for the second. Inflating the third list from 90% to "
    "102% of the population multiplies the estimate by the square root of 102/90 whatever the census does, "
    "and the printed pair has a slightly smaller ratio.",
)
NO_ASSOCIATION = Cause(
    "A term left out of the fit",
    "The slides show a model with an association between the two covariates. Their fitted counts are those "
    "of the model without it.",
)
SMALL_BOOTSTRAP = Cause(
    "The slides' interval",
    "The slides do not say which bootstrap they used, or how many replicates. With 27 people the limits "
    "depend much on such choices. The recomputed ones are percentiles of the thesis's parametric "
    "bootstrap, under the model that gives the slides' fitted counts.",
)


def checks(load: Load) -> list[Check]:
    return [*_conference(), *_ons(), *_slides()]


def _conference_values(fitted: Fit, decimals: int) -> dict[str, float]:
    """The paper's results, from a number missed that is first rounded to so many decimals."""
    missed, grid = round(fitted.missed, decimals), vary_dependence(fitted)
    grid["missed"] *= missed / fitted.missed
    values = fit_values(fitted) | {"number missed": missed, "population": fitted.observed + missed}
    values |= grid_values(grid.assign(population=grid["observed"] + grid["missed"]), "odds_ratio")
    return values | {
        "fall in the number missed, odds ratio 0.5": missed - values["number missed, odds ratio 0.5"],
        "rise in the number missed, odds ratio 2": values["number missed, odds ratio 2"] - missed,
    }


def _conference_checks(fitted: Fit, table: str, prefix: str) -> Iterator[Check]:
    rounded = _conference_values(fitted, 1)
    for check in recomputed(table, prefix, _conference_values(fitted, 12), "conference"):
        yield replace(check, rounded=rounded[check.item.removeprefix(prefix)])


def _conference() -> Iterator[Check]:
    for group in published.GROUPS:
        plain = fit(published.table("1", group, "conference"), "independence")
        for table, section in (("2", ""), ("text", "section 2: "), ("text", "section 4: ")):
            yield from _conference_checks(plain, table, f"{section}{group}, ")
    by_sex = fit(published.table("2.3", "AII"), published.BY_SEX)
    unknown = dict.fromkeys([*_conference_values(by_sex, 1), "number missed (printed as 101,00.00)"])
    for table, section in (("3", ""), ("text", "section 3: ")):
        for check in _conference_checks(by_sex, table, f"{section}AII, "):
            if "population" in check.item:
                missed = printed(table, check.item.replace("population", "number missed"), "conference")
                check = replace(check, implied=by_sex.observed + missed, cause=OBSERVED)
            yield check
        for check in recomputed(table, f"{section}Polish, ", unknown, "conference"):
            yield replace(check, needs_microdata=True, cause=COVARIATES)


def _ons() -> Iterator[Check]:
    example = published.table("1", source="ons")
    yield from recomputed("1", "in the ", register_sizes(example), "ons")
    yield from recomputed("text", "section 2.7: ", fit_values(fit(example, "independence")), "ons")
    runs, paper_runs = 20_000, 1_000
    results = census.simulate_estimators([0.9, 0.7], [0.55, 0.85], [0.2, 5], runs, SEED)
    results = results.set_index(["census", "survey", "odds_ratio", "estimator"]).sort_index()
    high = "5.8: triple-system estimate, read as census 0.9, survey 0.85, odds ratio"
    settings = {f"{high} {theta}": (0.9, 0.85, theta, "triple") for theta in (0.2, 5)}
    for coverage in (0.9, 0.7):
        settings[f"5.10: triple-system estimate, census {coverage}"] = (coverage, 0.55, 0.2, "triple")
        settings[f"5.10: inflated estimate, census {coverage}"] = (coverage, 0.55, 0.2, "inflated")
    for item, setting in settings.items():
        mean, sd = results.loc[setting, ["mean", "sd"]]
        error = SIGMAS * sd * np.sqrt(1 / runs + 1 / paper_runs)
        check = Check("text", f"section {item}", mean, "ons", monte_carlo=error)
        yield replace(check, cause=LOW_COVERAGE) if setting[0] == 0.7 else check
    dual, triple, inflated = results.loc[(0.9, 0.55, 0.2), "mean"][list(census.ESTIMATORS)] - 1000
    setting_read = "read as census 0.9, survey 0.55, odds ratio 0.2"
    values = {
        f"5.8: percent of the error that a third list removes, {setting_read}": 100 * (1 - triple / dual),
        "5.10: percent rise in the error through inflation, census 0.9": 100 * (inflated / triple - 1),
    }
    yield from recomputed("text", "section ", values, "ons")


def _slides() -> Iterator[Check]:
    table = published.table("6", source="slides")
    shown, used = fit(table, "A:X2 + B:X1 + X1:X2"), fit(table, "A:X2 + B:X1")
    with_slip = fit_values(used)
    for number in ("6", "7", "text"):
        for check in recomputed(number, "", fit_values(shown), "slides"):
            yield replace(check, with_slip=with_slip[check.item], cause=NO_ASSOCIATION)
    for check in limit_checks("text", "{} limit", used.bootstrap(10_000, seed=SEED).population, "slides"):
        yield replace(check, cause=SMALL_BOOTSTRAP)
