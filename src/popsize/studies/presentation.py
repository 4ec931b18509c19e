"""Tables, figures and turns of phrase that chapters 1 to 3 and the ledger's appendix share."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence

import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from popsize import plots
from popsize.studies.published import GROUPS

COLOURS = dict(zip(GROUPS, plots.COLOURS, strict=False))
HEADINGS = {"odds_ratio": "θ", "beta": "β", "gamma": "γ", "se": "Standard error", "pr_share": "To the PR"}
_FORMATS = {"odds_ratio": ".3g", "beta": "g", "gamma": "g", "ratio": ".2f", "coverage": ".0%"}


def listed(items: Iterable[object]) -> str:
    """`a, b and c`."""
    *others, last = map(str, items)
    return f"{', '.join(others)} and {last}" if others else last


def too_high_or_low(ratio: float, digits: int = 0) -> str:
    """An estimate over the truth, in words: `10% too high`."""
    size = f"{abs(ratio - 1):.{digits}%}"
    return "right" if not size.strip("0.%") else f"{size} too {'high' if ratio > 1 else 'low'}"


def extremes(frame: pd.DataFrame, setting: str, digits: int = 0) -> str:
    """For each group, how wrong the usual estimate is at the two ends of a grid."""
    sentences = []
    for group, rows in frame.groupby("group", sort=False):
        ends = rows.dropna(subset="ratio").sort_values(setting)
        ends = ends if (ends[setting] == 1).all() else ends[ends[setting] != 1]
        cases = [
            f"{too_high_or_low(row.ratio, digits)} "
            f"if {HEADINGS[setting]}\u00a0=\u00a0{getattr(row, setting):.3g}"
            for row in pd.concat([ends.head(1), ends.tail(1)]).drop_duplicates(setting).itertuples()
        ]
        if cases:
            sentences.append(f"For the {GROUPS[group]} group the usual estimate is {listed(cases)}.")
    return " ".join(sentences)


def shown(frame: pd.DataFrame, columns: Sequence[str]) -> pd.DataFrame:
    """Some columns, formatted and under headings fit for print."""
    table = frame[list(columns)].copy()
    for name in table.select_dtypes("number"):
        table[name] = table[name].map(f"{{:{_FORMATS.get(name, ',.0f')}}}".format, na_action="ignore")
    return table.rename(columns=lambda name: HEADINGS.get(name, name[0].upper() + name[1:].replace("_", " ")))


def side_by_side(frame: pd.DataFrame, keys: Sequence[str], columns: Sequence[str] = ()) -> pd.DataFrame:
    """A row for each value of `keys`, and the columns of each group next to each other."""
    columns = columns or ["missed", "population", "ratio"]
    table = frame[list(keys)].drop_duplicates().reset_index(drop=True)
    parts = [shown(table, keys)]
    for group, rows in frame.groupby("group", sort=False):
        parts.append(
            shown(table.merge(rows, how="left"), columns).rename(columns=str.lower).add_prefix(f"{group} ")
        )
    return pd.concat(parts, axis=1)


def populations(frame: pd.DataFrame, x: str, label: str, by: str | None = None) -> Figure:
    """A panel for each group: the population along a grid, with a ribbon if there are bootstrap limits.

    Each scale runs from zero to one multiple of the usual estimate (dashed), so that slopes can be compared.
    """
    groups = frame.groupby("group", sort=False)
    band = ("lower", "upper") if "lower" in frame else None
    usual = (frame["population"] * frame["ratio"]).groupby(frame["group"]).mean()
    heights = frame["upper" if band else "population"] / frame["group"].map(usual)
    top = 1.06 * max(1, heights[heights < math.inf].max())
    fig, axes = plots.figure(len(groups), sharex=True, squeeze=False)
    for ax, (group, rows) in zip(axes[0], groups, strict=True):
        plots.lines(ax, rows, x, "population", by, band, colours={None: COLOURS[group]})
        ax.set(title=GROUPS[group], xlabel=label)
        if usual[group] > 0:  # not if the grid lies wholly outside what the table allows
            plots.reference(ax, y=usual[group])
            ax.set_ylim(0, top * usual[group])
        if x == "odds_ratio":
            odds_ratio_axis(ax, rows[x])
    axes[0, 0].set_ylabel("Population")
    plots.legend(fig)
    return fig


def odds_ratio_axis(ax: Axes, odds_ratios: Iterable[float]) -> None:
    """A logarithmic axis, marked at the odds ratios if they are few."""
    ticks = sorted(set(odds_ratios))
    plots.log_axis(ax, "x", ticks if len(ticks) <= 7 else None)
