"""What to tell a user about an estimate, beyond the warnings of its fit."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence

from popsize import notation
from popsize.estimation.answer import Estimate
from popsize.loglinear import Fit
from popsize.loglinear.selection import CLOSE_BIC, rank_neighbours

_FEW_REPLICATES = 100
_MUCH_NARROWER = 2 / 3  # of the robust interval's width


def about(answer: Estimate, groups: Sequence[str]) -> list[str]:
    found = [*_about_the_links(answer), *_about_the_interval(answer), *_about_the_search(answer, groups)]
    found += [text for opinion in answer.second_opinions.values() for text in opinion.warnings]
    return list(dict.fromkeys(found))


def _about_the_links(answer: Estimate) -> Iterator[str]:
    linked, fit = answer.linkage, answer.fit
    if linked and not linked.trusted:
        yield linked.sentence
    elif linked and abs(linked.population - fit.population) > fit.se:
        change = notation.number(linked.population / fit.population - 1, "+.1%")
        yield (
            f"Linkage error moves the estimate by {change}, more than "
            "its standard error. The other figures, the robust ones too, take every link to be right."
        )


def _about_the_interval(answer: Estimate) -> Iterator[str]:
    if answer.interval is None:
        return
    replicates, failed = answer.resampling.get("replicates"), answer.resampling.get("failed")
    if replicates and replicates < _FEW_REPLICATES:
        yield f"{replicates} replicates are too few to trust the interval. Use 1,000 or more."
    if failed:
        yield (
            f"{failed:,} of {replicates:,} bootstrap replicates have no estimate. "
            "They count as lying outside the interval."
        )
    if answer.method == "wald" and answer.fit.missed > 0.1 * answer.fit.se**2:
        yield (
            "The Wald interval leaves out the chance variation of the missed people themselves, and with "
            "coverage this high it is too narrow. Use the bootstrap interval."
        )
    if math.isinf(answer.interval.upper):
        yield "The data set no upper limit to the population under this model."


def _about_the_search(answer: Estimate, groups: Sequence[str]) -> Iterator[str]:
    """Where taking the chosen model as certain misleads."""
    result, limits, robust = answer.fit, answer.interval, answer.robust
    if robust is None or result.path is None:
        return
    for stalled in result.path[result.path["step"].shift(-1) == "+ all pairs"].itertuples():
        yield (
            f"A stepwise search stalls at '{stalled.model}', with {stalled.missed:,.0f} people missed. "
            "The model reported has a lower BIC: its pairs of registers help only together."
        )
    joined = {result.model.variables[i] for term in result.model.interactions for i in term}
    differing = result.odds_ratios or result.table.absent or result.table.numeric
    if not differing and (alike := [name for name in groups if name not in joined]):
        yield (
            f"The chosen model gives every level of {', '.join(alike)} the same coverage, so it shares out "
            "the missed in proportion. The robust estimate lets the coverage differ."
        )
    if limits is None:
        return
    # The one person more keeps two intervals of a few people from being called far apart.
    if (share := (limits.upper - limits.lower + 1) / (robust.upper - robust.lower + 1)) < _MUCH_NARROWER:
        yield (
            f"The single model's interval is much narrower than the robust interval ({share:.0%} of its "
            "width), and is likely to be too sure. Report the robust one."
        )
    if answer.method != "bca" and isinstance(result, Fit):
        rivals = rank_neighbours(result, within=CLOSE_BIC)
        rivals = rivals[(rivals["bic"] <= result.bic + CLOSE_BIC) & ~rivals["population"].between(*limits)]
        for rival in rivals.head(1).itertuples():
            yield (
                f"The model '{rival.model}' fits nearly as well and gives {rival.population:,.0f}, outside "
                "the single model's interval."
            )
