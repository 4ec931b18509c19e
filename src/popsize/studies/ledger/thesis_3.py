"""The ledger's checks of thesis chapter 3, at the thesis's own settings."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from popsize.loglinear import Fit, fit, fit_counts
from popsize.sensitivity import (
    adjust_erroneous,
    adjust_linkage,
    adjusted_counts,
    vary_erroneous,
    vary_linkage,
)
from popsize.studies import published
from popsize.studies.chapter3 import linkage_error
from popsize.studies.ledger.comparison import Cause, Check, Load, printed
from popsize.studies.ledger.recalculation import DIGIT, SEED, SIGMAS, amend, grid_values, recomputed
from popsize.tables import CaptureTable, Floats

RUNS = 2_000  # enough that nearly all the Monte Carlo error is that of the thesis's 25 runs
PERCENTAGES = list(itertools.product(range(10, 100, 10), repeat=2))

MISCOPIED = Cause(
    "1,647 for 1,047",
    "Thesis Tables 3.2 and 3.8 have 1,047 Afghans, Iraqis and Iranians in the PR and the CSR but not the ER. "
    "Section 3.3.3 has 1,647, and the printed values follow from that number.",
)
MOVED = Cause(
    "Links taken from the wrong cell",
    "The printed values are numbers missed, under the model with the lowest AIC. They follow to the last "
    "digit if all new links to the PR are subtracted from the people in the PR alone, including those that "
    "should come from the people in both the PR and the ER. The recomputed values keep the ER's size fixed.",
)
NOT_ADDED = Cause(
    "Three slips in one grid",
    "The printed values are numbers missed, under the model with the lowest AIC. They follow to the last "
    "digit with 1,647 in place of 1,047, with the subtraction of thesis Table 3.13, and with the 7 people "
    "in the ER and the CSR alone increased by the ER's share of the new links (0.1 to 0.9) in place of "
    "their number.",
)
PARTNERS = Cause(
    "Records lost in the simulation",
    "In the process described, a destroyed key turns one linked person into two unlinked records. The "
    "printed values follow, within Monte Carlo error in all ten scenarios, if only the record with the "
    "destroyed key is kept and the person's other records drop out. That hides much of the effect of "
    "errors in a large register.",
)
DENOMINATOR = Cause(
    "The old denominator",
    "The 288 new cases are divided by the size of the CSR before the erroneous captures were removed from "
    "it.",
)


def checks(load: Load) -> list[Check]:
    found = [
        *_simulation(),
        Check("text", "section 3.3: number of scenarios", len(linkage_error.scenarios())),
    ]
    for group, tables in (
        ("AII", ("3.9", "3.11", "3.14", "3.15")),
        ("Polish", ("3.10", "3.12", "3.13", "3.16")),
    ):
        found += [*_two_registers(group, *tables[:2]), *_three_registers(group, *tables[2:])]

    def total(table: str, *items: str) -> float:
        return sum(printed(table, item) for item in items)

    adjusted = adjust_linkage(published.table("3.2", "AII"), 0.8, rounded=True)
    implied = {
        ("3.2", "AII, in the CSR"): total("3.2", "AII, population") - total("3.2", "AII, not in the CSR"),
        ("3.3", "AII, in the CSR"): total("3.3", "AII, beta 0.9, in the CSR"),
        ("3.9", "AII, population, beta 0.8"): total("3.9", "AII, number missed, beta 0.8")
        + adjusted.observed,
        ("3.7", "scenario 1, truly missed"): linkage_error.SELECTION[1][0]
        - (total("3.7", "scenario 1, population") - total("3.7", "scenario 1, number missed")),
        ("text", "section 3.3: Polish, percent error, gamma 0.5"): 100
        * (total("3.16", "Polish, ratio, gamma 0.5") - 1),
    }
    slips = {key: {"implied": value, "cause": DIGIT} for key, value in implied.items()}
    slips["text", "section 3.3: Polish, percent error, gamma 0.5"]["cause"] = Cause(
        "The two-register percentage",
        "The text quotes the overestimate of thesis Table 3.12, for two registers. Its own totals, and "
        "thesis Table 3.16, give the recomputed one.",
    )
    slips["text", "section 3.2: AII, gamma 0.9, share of new cases"] = {
        "with_slip": total("3.4", "AII, gamma 0.9, in the CSR only") / total("3.2", "AII, in the CSR"),
        "cause": DENOMINATOR,
    }
    exact = {(check.table, check.item): check.computed or 0 for check in found}
    cut_off = {("3.9", "AII, ratio, beta 1.4"): 100, ("3.10", "Polish, ratio, beta 0.8"): 100}
    cut_off["3.3", "AII, population"] = 1
    slips |= {key: {"rounded": math.floor(exact[key] * scale) / scale} for key, scale in cut_off.items()}
    return amend(found, slips)


def miscopied(table: CaptureTable) -> CaptureTable:
    """The Afghan, Iraqi and Iranian table with the count that the text of section 3.3.3 gives."""
    count = printed("text", "section 3.3: AII, in the PR and the CSR only")
    return table.with_counts(np.where((table.codes == (1, 0, 1)).all(axis=1), count, table.counts))


def _square(table: CaptureTable) -> dict[str, float]:
    """The cells and margins of a fitted two-by-two table."""
    fitted = fit(table, "independence")
    csr_only, pr_only, both = table.counts
    return {
        "in both": both,
        "in the PR only": pr_only,
        "in the CSR only": csr_only,
        "number missed": fitted.missed,
        "in the PR": both + pr_only,
        "not in the PR": csr_only + fitted.missed,
        "in the CSR": both + csr_only,
        "not in the CSR": pr_only + fitted.missed,
        "population": fitted.population,
        "implied coverage": both / (both + csr_only),
        "share of new cases": csr_only / (both + csr_only),
    }


def _two_registers(group: str, betas: str, gammas: str) -> Iterator[Check]:
    table = published.table("3.2", group)
    fitted, values = fit(table, "independence"), _square(table)
    linked, cleaned = (
        _square(adjust(table, 0.9, rounded=True)) for adjust in (adjust_linkage, adjust_erroneous)
    )
    linked["links made"] = linked["in both"] - values["in both"]
    cleaned["fall in the number missed"] = values["number missed"] - cleaned["number missed"]
    for prefix, adjusted in (("beta 0.9", linked), ("gamma 0.9", cleaned)):
        values |= {f"{prefix}, {name}": value for name, value in adjusted.items()}
    values |= grid_values(vary_linkage(fitted, rounded=True), "beta")
    values |= _without_erroneous(fitted)
    for number in ("3.2", "3.3", "3.4", betas, gammas):
        yield from recomputed(number, f"{group}, ", values)
    yield from recomputed("text", f"section 3.2: {group}, ", values)


def _three_registers(group: str, grid: str, gammas: str) -> Iterator[Check]:
    table = published.table("3.8", group)
    used = miscopied(table) if group == "AII" else table
    right, slipped = _erroneous(table), _erroneous(used)
    for number, prefix in ((gammas, f"{group}, "), ("text", f"section 3.3: {group}, ")):
        for check in recomputed(number, prefix, right):
            slip = slipped[check.item.removeprefix(prefix)]
            yield check if used is table else replace(check, with_slip=slip, cause=MISCOPIED)
    share = linkage_error.share_also_in_er(table)
    counts = [
        adjusted_counts(table, 1 - linked / 100, 1, "CSR", linkage_error.split(to_pr / 100, share), True)[1][
            0
        ]
        for linked, to_pr in PERCENTAGES
    ]
    missed = _missed_by_aic(table, np.array(counts))
    with_slip = _missed_by_aic(table, _slipped_links(used, share_added=used is not table))
    for (linked, to_pr), value, slip in zip(PERCENTAGES, missed, with_slip, strict=True):
        item = f"{group}, number missed, {linked}% linked, of which {to_pr}% to the PR"
        yield Check(grid, item, value, with_slip=slip, cause=MOVED if used is table else NOT_ADDED)


def _without_erroneous(fitted: Fit) -> dict[str, float]:
    """The thesis estimates from whole people, and adds the number observed before it was rounded."""
    grid = vary_erroneous(fitted, rounded=True)
    population = grid["missed"] + vary_erroneous(fitted)["observed"]
    return grid_values(grid.assign(population=population, ratio=fitted.population / population), "gamma")


def _erroneous(table: CaptureTable) -> dict[str, float]:
    share = 100 * linkage_error.share_also_in_er(table)
    return _without_erroneous(fit(table, "saturated")) | {
        "in the PR and the CSR only": table.counts[(table.codes == (1, 0, 1)).all(axis=1)].item(),
        "percent of links to the PR that are in the ER": share,
        "percent of links to the PR that are not in the ER": 100 - share,
    }


def _slipped_links(table: CaptureTable, share_added: bool) -> Floats:
    """The counts behind thesis Tables 3.13 and 3.14. The columns are PR ER CSR = 001, 010, ..., 111."""
    linked, to_pr = np.transpose(PERCENTAGES) / 100
    links, share = linked * table.counts[0], linkage_error.share_also_in_er(table)
    pr, er = links * to_pr, links * (1 - to_pr)
    changes = [-links, -er, 1 - to_pr if share_added else er, -pr, pr * (1 - share), 0 * pr, pr * share]
    return (table.counts + np.transpose(changes)).round(6).round()


def _missed_by_aic(table: CaptureTable, counts: Floats) -> Floats:
    """For each row of counts, the number missed under the best of the eight hierarchical models."""
    terms = [
        subset for size in range(4) for subset in itertools.combinations(["PR:ER", "PR:CSR", "ER:CSR"], size)
    ]
    fits = [fit_counts(table, counts, " + ".join(subset) or "independence") for subset in terms]
    return np.choose(np.argmin([f.aic for f in fits], axis=0), [f.missed for f in fits])


def _simulation() -> Iterator[Check]:
    quantities = {"truly missed": "truly_missed", "number missed": "missed", "population": "population"}
    percentages = {
        f"percent of links lost between {a} and {b}": f"lost_{a}{b}" for a, b in ("12", "13", "23")
    }
    percentages["percent error"] = "overestimate"
    described, slipped = (
        linkage_error.simulate(linkage_error.SELECTION, RUNS, SEED, lose_partners=lose)
        for lose in (False, True)
    )
    for scenario in range(len(linkage_error.SELECTION)):
        rows = slice(scenario * RUNS, (scenario + 1) * RUNS)
        for name, column in (quantities | percentages).items():
            runs, slips = (
                f[column].iloc[rows] * (100 if name in percentages else 1) for f in (described, slipped)
            )
            error = SIGMAS * runs.std() * np.sqrt(1 / linkage_error.RUNS + 1 / RUNS)
            item = f"scenario {scenario}, {name}"
            yield Check("3.7", item, runs.mean(), monte_carlo=error, with_slip=slips.mean(), cause=PARTNERS)
