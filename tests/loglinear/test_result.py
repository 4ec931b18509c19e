"""What a fit shows: its terms, its groups' limits, its table and its figure."""

import numpy as np
import pytest

from popsize import CaptureTable, fit
from popsize.loglinear import design

COUNTS = {"100": 900, "010": 700, "001": 800, "110": 600, "101": 300, "011": 240, "111": 200}


@pytest.mark.parametrize("entries", [400_000, 0])
def test_the_summary_is_that_of_statsmodels(case, entries, monkeypatch):
    table = case("partial").with_absent("C:age=child")
    theirs = fit(table, "A:B + A:age", odds_ratios={"B:C": 2}).to_statsmodels()
    monkeypatch.setattr(design, "_DENSE_ENTRIES", entries)
    ours = fit(table, "A:B + A:age", odds_ratios={"B:C": 2}).summary(0.9).set_index("term")
    expected = np.exp(theirs.conf_int(0.1).assign(odds_ratio=theirs.params))[1:]
    np.testing.assert_allclose(
        ours.loc[expected.index, ["lower", "upper", "odds_ratio"]], expected, rtol=1e-5
    )
    assert ours.loc["B:C (fixed)", "odds_ratio"] == pytest.approx(2)


def test_a_pair_without_overlap_has_an_odds_ratio_of_zero():
    result = fit(CaptureTable.from_counts("ABC", COUNTS | {"110": 0, "111": 0}), "A:B")
    odds = result.summary().set_index("term")["odds_ratio"]
    assert odds[["C", "A:B"]].tolist() == pytest.approx([540 / 1600, 0])


def test_the_limits_of_an_independent_stratum_are_its_own(case):
    table = case("partial").margin(["A", "B"])
    groups, alone = fit(table, "A:age + B:age").by("age", level=0.95), fit(table.stratum("age", "child"))
    factor = np.exp(1.959964 * alone.se / alone.missed)
    expected = alone.observed + alone.missed * np.array([1 / factor, factor])
    assert groups.loc[1, ["lower", "upper"]].tolist() == pytest.approx(expected)


@pytest.mark.slow
def test_the_limits_of_groups_hold_the_truth_when_their_covariate_is_missing(case):
    source = fit(case("localmax"), "B:C + B:x")
    cells, generator, held = source.cells(), np.random.default_rng(1), []
    for _ in range(100):
        people = cells.assign(count=generator.poisson(cells["fitted"]))
        seen = people.assign(x=people["x"].where(people["A"] == 1)).query("A + B + C > 0")
        groups = fit(CaptureTable.from_frame(seen, "ABC", "x"), source.model).by("x", level=0.8)
        truth = people.groupby("x")["count"].sum().to_numpy()
        held.append((groups["lower"] < truth) & (truth < groups["upper"]))
    assert np.mean(held) == pytest.approx(0.8, abs=0.06)


def test_tables_fits_and_bootstraps_show_as_tables():
    table = CaptureTable.from_counts(["A", "<b>"], {"11": 200, "10": 600, "01": 300})
    assert "| A | \\<b\\> | count |" in table._repr_markdown_()
    assert "| 1,100 | 900 | 2,000 | 95 |" in fit(table)._repr_markdown_()
    assert "| 500 | 0 |" in fit(table).bootstrap(500)._repr_markdown_()


@pytest.mark.slow
def test_the_figures_draw_the_overlap_and_the_residuals():
    table = CaptureTable.from_counts("ABC", COUNTS)
    (overlap,), (residuals,) = table.plot().axes, fit(table).plot().axes
    labels = [label.get_text() for label in overlap.get_yticklabels()]
    assert labels[:4] == ["A only", "C only", "B only", "A + B"]
    assert overlap.containers[0].datavalues.tolist() == sorted(COUNTS.values(), reverse=True)
    expected = sorted(fit(table).to_statsmodels().resid_pearson, key=abs, reverse=True)
    assert residuals.containers[0].datavalues == pytest.approx(expected, abs=1e-3)
