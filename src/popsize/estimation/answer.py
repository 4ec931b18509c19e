"""What `popsize.estimate` returns, and how it is shown: as text, as JSON and in a notebook."""

from __future__ import annotations

import math
import textwrap
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import pandas as pd

from popsize import display
from popsize.opinions import METHODS, Opinion
from popsize.sensitivity import headline_coverage

if TYPE_CHECKING:
    from popsize.loglinear import Fit, Interval
    from popsize.loglinear.numeric_result import NumericFit
    from popsize.loglinear.robust import RobustEstimate
    from popsize.registers import LinkageAllowance

Line = tuple[str, str, str]  # a label, its figures, and a sentence on what they mean
_LABEL_WIDTH = 22
_LINKAGE = ("population", "lower", "upper", "trusted")


@dataclass(frozen=True, eq=False, repr=False)
class Estimate:
    """The answer of `popsize.estimate`. Print it for the command's text.

    Attributes
    ----------
    robust
        The robust estimate with its interval and the plausible range; None if a model was named.
    fit
        The single model: the one that was named, or the best by BIC.
    interval, method, level, resampling
        That model's interval, how it was made, and the replicates and seed of a bootstrap.
    by
        That model's estimate and limits for each group that was asked for.
    linkage
        The single model's `population`, `lower` and `upper`, allowing for missed and false links; or None.
    second_opinions
        For each method in `also`, its `population`, `lower`, `upper` and `diagnostics`.
    warnings
        Sentences on what makes the answer fragile.

    Examples
    --------
    >>> import popsize
    >>> table = popsize.CaptureTable.from_counts(["A", "B"], {"11": 200, "10": 400, "01": 200})
    >>> answer = popsize.estimate(table, model="independence")
    >>> round(answer.fit.population), answer.robust, answer.summary()["interval"]["method"]
    (1200, None, 'bootstrap')
    """

    fit: Fit | NumericFit
    method: str
    level: float
    interval: Interval | None
    by: pd.DataFrame
    warnings: tuple[str, ...]
    resampling: Mapping[str, int]
    robust: RobustEstimate | None = None
    linkage: LinkageAllowance | None = None
    second_opinions: Mapping[str, Opinion] = field(default_factory=dict)

    def summary(self) -> dict[str, Any]:
        """The object that `popsize estimate --json` prints. An infinite limit is None."""
        result, limits = self.fit, None
        if self.interval is not None:
            limits = {
                "method": self.method,
                "level": self.level,
                **self.interval._asdict(),
                **self.resampling,
            }
        figures = ("observed", "missed", "population", "se", "deviance", "df", "aic", "bic")
        return _finite(
            {
                "registers": list(result.table.registers),
                "covariates": list(result.table.covariates),
                "numeric": list(result.table.numeric),
                "absent": list(map(str, result.table.absent)),
                "implied_coverage": headline_coverage(result.table),
                "robust": self.robust and self.robust.to_dict(),
                "model": str(result.model),
                "odds_ratios": dict(result.odds_ratios),
                "heterogeneity": result.heterogeneity,
                **{name: getattr(result, name) for name in figures},
                "interval": limits,
                "by": self.by.to_dict("records"),
                "linkage": self.linkage and {name: getattr(self.linkage, name) for name in _LINKAGE},
                "second_opinions": {name: one.to_dict() for name, one in self.second_opinions.items()},
                "warnings": list(self.warnings),
            }
        )

    def __repr__(self) -> str:
        blocks = []
        for title, lines, groups in self._sections():
            text = [title] if title else []
            for label, value, meaning in lines:
                text.append(f"{label:<{_LABEL_WIDTH - 1}} {value}")
                text += textwrap.wrap(meaning, 100, initial_indent="  ", subsequent_indent="  ")
            blocks.append("\n".join(text))
            if len(groups):
                blocks.append(groups.to_string(index=False, float_format="{:,.0f}".format))
        return "\n\n".join(blocks)

    def _repr_markdown_(self) -> str:
        blocks = []
        for title, lines, groups in self._sections():
            frame = pd.DataFrame(lines, columns=["Item", "Value", "Meaning"])
            frames = [frame.loc[:, frame.any()], *([groups] if len(groups) else [])]
            blocks.append(display.markdown(title or "The data", *frames, formats=",.0f"))
        notes = [display.markdown("Notes", *self.warnings)] if self.warnings else []
        return "\n\n".join(blocks + notes)

    def _sections(self) -> list[tuple[str, list[Line], pd.DataFrame]]:
        """Each part of the answer in the order that it is read: a title, lines, and a table of groups."""
        table = self.fit.table
        data = {
            "Registers": ", ".join(table.registers),
            "Covariates": ", ".join([*table.covariates, *(f"{name} (a number)" for name in table.numeric)]),
            "Not covered": ", ".join(map(str, table.absent)),
            "Observed": f"{table.observed:,.0f}",
            "Implied coverage": f"{headline_coverage(table):.1%} (of the largest register, by the others)",
        }
        sections = [("", _lines(data), pd.DataFrame())]
        if self.robust:
            sections.append(("The population", self.robust.statements(), self.robust.by))
        single = "The best single model" if self.robust else "Your model"
        sections.append((f"{single}, whose figures hold only if it is right", self._model_lines(), self.by))
        if linked := self.linkage:
            line = (
                "With linkage error",
                _figures(linked.population, linked.lower, linked.upper),
                linked.sentence,
            )
            sections.append(("The same model, with the links corrected", [line], pd.DataFrame()))
        if self.second_opinions:
            opinions = {
                METHODS[name].capitalize(): _opinion(one) for name, one in self.second_opinions.items()
            }
            sections.append(("Second opinions", _lines(opinions), pd.DataFrame()))
        return sections

    def _model_lines(self) -> list[Line]:
        fit = self.fit
        # With a few people at each value of a number, the deviance has no scale to be judged on.
        deviance = "" if fit.table.numeric else f"deviance {fit.deviance:,.2f} on {fit.df:,} df, "
        lines = {
            "Model": f"{fit.model} (chosen by BIC)" if self.robust else str(fit.model),
            "Smooth curves": ", ".join(getattr(fit, "smooth", ())),
            "Heterogeneity": fit.heterogeneity or "",
            "Odds ratios": ", ".join(f"{term} = {value:g}" for term, value in fit.odds_ratios.items()),
            "Fit": f"{deviance}AIC {fit.aic:,.1f}, BIC {fit.bic:,.1f}",
            "Missed": f"{fit.missed:,.0f}",
            "Population": f"{fit.population:,.0f}",
        }
        if self.interval is not None:
            scope = "with the choice of model" if self.method == "bca" else "given the model"
            lines[f"{100 * self.level:g}% interval"] = f"{_span(*self.interval)} ({self.method}, {scope})"
        return _lines(lines)


def _lines(values: Mapping[str, str]) -> list[Line]:
    return [(label, value, "") for label, value in values.items() if value]


def _opinion(opinion: Opinion) -> str:
    if math.isnan(opinion.population):
        return "no number; see the notes"
    text = _figures(opinion.population, opinion.lower, opinion.upper)
    if "rhat" in opinion.diagnostics:
        text += ", R-hat {rhat:.3f}, {ess:,.0f} effective draws".format(**opinion.diagnostics)
    return text


def _figures(population: float, lower: float, upper: float) -> str:
    return f"{population:,.0f} ({_span(lower, upper)})"


def _span(lower: float, upper: float) -> str:
    return f"{lower:,.0f} to {upper:,.0f}" if math.isfinite(upper) else f"at least {lower:,.0f}"


def _finite(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _finite(item) for key, item in value.items()}
    if isinstance(value, list):
        return list(map(_finite, value))
    return None if isinstance(value, float) and not math.isfinite(value) else value
