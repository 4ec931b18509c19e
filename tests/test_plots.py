import io
from pathlib import Path

import matplotlib
import pandas as pd
import pytest
from matplotlib import font_manager

from popsize import plots


def labels(fig, axis):
    fig.savefig(io.BytesIO(), dpi=30)
    return [label.get_text() for label in axis.get_ticklabels()]


def test_dollar_signs_stay_text():
    fig, ax = plots.figure()
    names = [r"$5 to $\nonsense{", "$10-$20"]  # as mathematics the first would not even parse
    ax.barh(names, [1, 2])
    assert labels(fig, ax.yaxis) == names
    assert not any(label.get_parse_math() for label in ax.get_yticklabels())


def test_ticks_are_written_in_full_on_any_scale():
    fig, ax = plots.figure()
    ax.plot([0.1, 100], [1_000_000, 3_000_000])
    ax.set_xscale("log")
    assert "2,000,000" in labels(fig, ax.yaxis)
    assert {"0.1", "10"} <= set(labels(fig, ax.xaxis))


def test_odds_ratio_and_percentage_axes():
    fig, ax = plots.figure()
    ax.plot([0.5, 2], [-0.2, 0.2])
    plots.log_axis(ax, "x", [0.5, 2 / 3, 2])
    plots.percent(ax, signed=True)
    assert labels(fig, ax.xaxis) == ["0.5", "0.67", "2"]
    assert {"−10%", "0%", "+10%"} <= set(labels(fig, ax.yaxis))


def test_the_legend_names_each_series_once():
    fig, axes = plots.figure(2)
    frame = pd.DataFrame({"x": [2, 1, 1, 2], "y": [1, 2, 3, 4], "group": ["b", "b", "a", "a"]})
    for ax in axes:
        plots.lines(ax, frame, "x", "y", by="group")
    plots.legend(fig)
    assert [text.get_text() for text in fig.legends[0].get_texts()] == ["b", "a"]
    assert list(axes[0].lines[0].get_xdata()) == [1, 2]


def test_letters_that_the_font_lacks_come_from_another_or_are_reported(monkeypatch):
    stix = Path(matplotlib.get_data_path(), "fonts/ttf/STIXGeneral.ttf")  # it has this one kana
    for installed, lacking in [([], {"の", "北"}), ([str(stix)], {"北"})]:
        monkeypatch.setattr(font_manager, "findSystemFonts", installed.copy)
        fig, ax = plots.figure()
        ax.barh(["の", "北", "θ"], [1, 2, 3])
        assert plots.find_fonts(fig) == lacking
    with pytest.warns(UserWarning, match="missing from font") as warned:
        plots.png(fig)
    assert {str(warning.message).split()[1] for warning in warned} == {str(ord("北"))}
