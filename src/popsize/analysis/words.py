"""The report's computed sentences, as Markdown. Whatever came from the user goes through `text`."""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import replace

import pandas as pd
import scipy

from popsize.analysis.findings import Findings
from popsize.display import text
from popsize.loglinear.selection import CLOSE_BIC
from popsize.notation import number
from popsize.sensitivity import implied_coverage
from popsize.sensitivity.tipping import dependence_in_words, records_in_words, spelt


def between(lower: float, upper: float, spec: str = ",.0f") -> str:
    low, high = number(lower, spec), number(upper, spec)
    if low == high:
        return low
    return f"{low} to {high}" if math.isfinite(upper) else f"{low} or more"


def bullets(items: Iterable[str]) -> str:
    return "\n".join(f"- {text(item)}" for item in items)


def summary(found: Findings) -> str:
    """What a reader who stops here should know."""
    result, coverage = found.estimate, implied_coverage(found.table).iloc[0]
    points = {
        "Linkage error": _linkage(found),
        "Not covered": _borrowing(found),
        "Other models": "" if found.fit.table.numeric else rivals(found),
        "Overlap": f"The largest register, {text(coverage['register'])}, holds "
        f"{number(coverage['coverage'], '.0%')} of the people whom the others know. The lower this implied "
        "coverage, the more every estimate rests on its assumptions.",
        "Tipping points": _tipping(found),
        "All doubts together": f"Suppose {doubts(found)}. With chance, and the model otherwise right, the "
        f"{100 * result.level:g}% interval is then {between(*found.joint.interval)}.{_largest_source(found)}",
    }
    cautions = [warning for warning in result.warnings if warning not in found.table.notes]
    cautions = found.disclosure.warnings(cautions)
    if found.fit.heterogeneity == "chao":
        cautions.append("Chao's model gives a lower bound for the population, not a best guess.")
    paragraphs = [
        _robust(found),
        _single_model(found),
        f"::: {{.callout-warning}}\n## Take care\n\n{bullets(cautions)}\n:::" if cautions else "",
        *(f"**{title}.** {point}" for title, point in points.items() if point),
    ]
    opening = f"The registers hold {found.table.observed:,.0f} different people. "
    return opening + "\n\n".join(filter(None, paragraphs))


def _robust(found: Findings) -> str:
    if not (robust := found.estimate.robust):
        return ""
    names = ("population", "lower", "upper", "range_lower", "range_upper")
    shown = replace(robust, **found.disclosure.value({name: getattr(robust, name) for name in names}))
    lines = "\n".join(
        f"- **{label}: {figures}.** {text(words)}" for label, figures, words in shown.statements()
    )
    return f"With those whom they all miss, the population is:\n\n{lines}"


def _single_model(found: Findings) -> str:
    result, row = found.estimate, found.strata.iloc[0]
    name, emphasis = ("The best single model", "") if result.robust else ("The model given", "**")
    words = (
        f"{name}, {text(found.fit.model)}, puts the number missed at {row['missed']:,.0f}. That makes "
        f"a population of {emphasis}{row['population']:,.0f}{emphasis}"
    )
    if result.interval:
        words += f", with a {100 * result.level:g}% interval of {between(row['lower'], row['upper'])}"
    if result.method == "bca":
        return f"{words}. That interval includes the search for a model."
    return f"{words}. This holds only if that model is right."


def _linkage(found: Findings) -> str:
    if not (linkage := found.estimate.linkage):
        return ""
    _, population, lower, upper = found.estimates.loc["linkage"]
    words = (
        "`popsize link` estimated the links that it missed and those that are false. Allowing for them, the "
        f"model gives {population:,.0f} ({between(lower, upper)}). The figures above take the links as right."
    )
    if linkage.trusted:
        return words
    return f"{words} But the linkage is too poor to tell, and **no estimate should be trusted**."


def _borrowing(found: Findings) -> str:
    if not (absent := found.table.absent):
        return ""
    gaps = "; ".join(f"{gap.register} does not cover {gap.covariate} = {gap.level}" for gap in absent)
    ends = found.borrowing.set_index("factor")["population"][list(found.doubts.borrowing)]
    return (
        f"{text(gaps)}. The number missed there rests on an assumption that no count can test. If it is "
        f"{between(*found.doubts.borrowing, '.3g')} times what the model says, the population is "
        f"{between(*ends)}."
    )


def doubts(found: Findings) -> str:
    (least, most), (lowest, highest) = found.doubts.gamma, found.beta_limits
    change = between(max(found.beta[0], lowest) - 1, min(found.beta[1], highest) - 1, "+.0%")
    return (
        f"a hidden dependence θ of {between(*found.theta, '.2g')}, where 1 is none; linkage errors that "
        f"change the number in {text(found.register)} alone by {change}; and "
        f"{between(1 - most, 1 - least, '.0%')} of those people not belonging to the population"
    )


def model(found: Findings) -> str:
    fit = found.fit
    words = f"The model is **{text(fit.model)}**, {'chosen by BIC' if found.estimate.robust else 'as given'}."
    if fit.heterogeneity:
        words += f" The chance of inclusion differs between people as in the {fit.heterogeneity} model."
    if fit.odds_ratios:
        words += f" Fixed odds ratios: {text(', '.join(f'{t} = {v:g}' for t, v in fit.odds_ratios.items()))}."
    if fit.table.numeric:
        return words
    if fit.df <= 0:
        return f"{words} It has as many parameters as the table can carry, so its fit cannot be tested."
    deviance = found.disclosure.value(fit.deviance)
    p = scipy.special.chdtrc(fit.df, deviance)
    shown = "p < 0.001" if p < 0.001 else "p > 0.99" if p > 0.99 else f"p = {p:.2g}"
    degrees = "1 degree" if fit.df == 1 else f"{fit.df:,} degrees"
    return (
        f"{words} Its deviance is {deviance:,.1f} on {degrees} of freedom ({shown}; a rough guide where many "
        "cells are small)."
    )


def rivals(found: Findings) -> str:
    close, among = found.close_rivals, "" if found.all_models_ranked else " one term away"
    if len(found.rivals) == 1:
        return f"No other model{among} gives an estimate from this table."
    if close.empty:
        return f"No other model{among} fits nearly as well, that is, within {CLOSE_BIC} points of BIC."
    gives = between(close["population"].min(), close["population"].max())
    if len(close) == 1:
        return f"One other model{among} fits better or nearly as well, and gives {gives}."
    return f"{len(close):,} other models{among} fit better or nearly as well, and give {gives}."


def dependence(found: Findings) -> str:
    k = len(found.table.registers)
    if k == 2:
        meaning = (
            "With two registers θ is the odds ratio between them. Above 1, people in one are more likely to "
            "be in the other than the model supposes."
        )
    else:
        meaning = (
            f"With {k} registers θ is the interaction of all of them: how much the dependence among the rest "
            "differs between the people inside one register and those outside it."
        )
    fixed = " It comes on top of the odds ratios that were fixed." if found.fit.odds_ratios else ""
    return f"{meaning} The number missed is {'divided' if k % 2 else 'multiplied'} by θ.{fixed}"


def _tipping(found: Findings) -> str:
    opening, sentences = "How far must one assumption fail, on its own, to change the answer?", []
    if min_cell := found.disclosure.min_cell:
        opening += f" Links and records are rounded up to a multiple of {min_cell}, so fewer may do."
    for (direction, target), rows in found.tipping.groupby(["direction", "target"]):
        goal = f"{'raise' if direction == 'up' else 'lower'} the model's estimate to {target:,.0f}"
        if enough := [words for _, row in rows.iterrows() if (words := _enough(row, found))]:
            sentences.append(f"To {goal} takes {'; or '.join(enough)}.")
        else:
            sentences.append(f"No single violation that was tried can {goal}.")
    return f"{opening}\n\n" + "\n".join(f"- {sentence}" for sentence in sentences)


def _enough(row: pd.Series, found: Findings) -> str:
    """One tipping point in a few words, or nothing if there is none."""
    where = f" in {text(found.register)}"
    if isinstance(row["worst_split"], str):
        worst = records_in_words("beta", row["worst_value"], row["worst_people"], where)
        usual = "" if math.isnan(row["value"]) else records_in_words("beta", row["value"], row["people"])
        return f"{worst} at worst ({usual} if spread like the others)" if usual else f"{worst} at worst"
    if math.isnan(row["value"]):
        return ""
    if row["violation"] == "dependence":
        return f"{dependence_in_words(row['value'], found.violations)} (θ = {spelt(row['value'])})"
    rate = "beta" if row["violation"] == "linkage error" else "gamma"
    return records_in_words(rate, row["value"], row["people"], where)


def _largest_source(found: Findings) -> str:
    shares = found.joint.sources.set_index("source")["share"].dropna()
    return f" The largest part of that uncertainty comes from {shares.idxmax()}." if len(shares) else ""
