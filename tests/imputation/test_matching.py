import itertools
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from popsize.errors import InputError
from popsize.imputation import impute_pmm
from popsize.tables import CaptureTable

# Donors by C (0, 1), g (a, b, c) and u (0, 1), with u changing fastest.
LARGE = [300, 100, 150, 150, 60, 240, 20, 10, 12, 18, 4, 26]
SMALL = [3, 1, 2, 2, 1, 3, 1, 0, 1, 1, 0, 2]
RECIPIENTS = {"a": 100, "b": 60, "c": 40}


def make(donors, extra=()):
    cells = [(c, g, u) for c in (0, 1) for g in "abc" for u in (0, 1)]
    rows = [(0, 1, *cell, n) for cell, n in zip(cells, donors, strict=True)]
    rows += [(0, 0, 1, g, None, n) for g, n in RECIPIENTS.items()]
    frame = pd.DataFrame([*rows, *extra], columns=["P", "E", "C", "g", "u", "count"])
    return CaptureTable.from_frame(frame, ["P", "E", "C"], ["g", "u"])


def imputed_ones(tables):
    """Imputations by g (a, b, c) and in all."""
    rows = (tables[0].codes[:, :2] == 0).all(axis=1) & (tables[0].codes[:, 4] == 1)
    ones = np.array([table.counts[rows] for table in tables])
    return np.column_stack([ones, ones.sum(axis=1)])


# 4,000 calls of mice 3.15.0's mice.impute.pmm(u, ry, x, use.matcher = TRUE) on the same people, one row each,
# with x = model.matrix(~ g + C). That matcher breaks ties for each recipient.
@pytest.mark.parametrize(
    ("donors", "mean", "sd"),
    [
        (LARGE, [32.46, 34.90, 34.05, 101.41], [6.95, 4.81, 2.51, 10.14]),
        (SMALL, [33.66, 31.30, 29.60, 94.55], [20.24, 14.29, 7.27, 31.41]),
    ],
)
@pytest.mark.slow
def test_distribution_is_that_of_mice(donors, mean, sd):
    ones = imputed_ones(impute_pmm(make(donors), "u", imputations=4000, seed=1))
    # Four standard errors of the difference between two means of 4,000.
    assert (abs(ones.mean(axis=0) - mean) < 4 * np.array(sd) * np.sqrt(2 / 4000)).all()
    assert ones.std(axis=0, ddof=1) == pytest.approx(sd, rel=0.08)


def test_tied_recipients_do_not_share_their_donors():
    # By default mice gives tied recipients the same five donors: on LARGE its total has mean 101.36
    # and standard deviation 26.18. With no predictors everyone ties, and the total must be binomial.
    total = imputed_ones(impute_pmm(make(LARGE), "u", predictors=[], imputations=2000, seed=2))[:, -1]
    share = sum(LARGE[1::2]) / sum(LARGE)
    assert total.mean() == pytest.approx(200 * share, abs=0.6)
    assert total.std() == pytest.approx(np.sqrt(200 * share * (1 - share)), rel=0.06)


def test_only_the_chosen_donors_count():
    table = make([5, 0] * 6, extra=[(1, 0, 1, g, 1, 10_000) for g in "abc"])
    assert not imputed_ones(impute_pmm(table, "u", donors={"P": 0})).any()
    assert (imputed_ones(impute_pmm(table, "u", donors={"P": True})) == [100, 60, 40, 200]).all()


def test_nobody_is_lost_and_known_values_stay():
    table = make(LARGE)
    tables = impute_pmm(table, "u", seed=3)
    assert len(tables) == 10
    for done in tables:
        assert done.is_complete
        assert (done.codes == tables[0].codes).all()
        assert done.margin(covariates=["g"]).counts.tolist() == table.margin(covariates=["g"]).counts.tolist()
        assert done.counts[done.codes[:, 1] == 1].tolist() == LARGE


def test_seed_decides():
    first, again, other = (imputed_ones(impute_pmm(make(LARGE), "u", seed=seed)) for seed in (1, 1, 2))
    assert (first == again).all()
    assert (first != other).any()


def test_three_levels_follow_their_predictor():
    rows = [(1, 0, g, u, 50) for g, u in zip("abc", "xyz", strict=True)] + [(0, 1, "b", None, 10**9)]
    frame = pd.DataFrame(rows, columns=["A", "B", "g", "u", "count"])
    (done,) = impute_pmm(CaptureTable.from_frame(frame, ["A", "B"], ["g", "u"]), "u", imputations=1)
    assert done.counts[done.codes[:, 1] == 1].tolist() == [0, 10**9, 0]


def test_nothing_missing_changes_nothing():
    (done,) = impute_pmm(make(LARGE), "u", imputations=1)
    assert (impute_pmm(done, "u")[0].counts == done.counts).all()


@pytest.mark.parametrize(
    ("extra", "options", "message"),
    [
        ([], {"donors": {"P": 1}}, "No donor with a known 'u'"),
        ([], {"donors": {"g": "d"}}, "Unknown value of g"),
        ([], {"donors": {"Q": 0}}, "Unknown variable 'Q'"),
        ([], {"predictors": ["u"]}, "without 'u'"),
        ([], {"matches": 0}, "number of matches"),
        ([], {"numeric": ["g"]}, "Not all levels"),
        ([], {"numeric": ["h"]}, "Unknown predictor"),
        ([], {"order": ["0"]}, "each level once"),
        ([(0, 0, 1, "d", None, 1)], {}, "No donor has g=d"),
        ([(0, 0, 1, None, None, 1)], {}, "'g' is itself missing"),
        ([(0, 0, 1, "a", None, 0.5)], {}, "whole people"),
    ],
)
def test_refusals(extra, options, message):
    with pytest.raises(InputError, match=message):
        impute_pmm(make(LARGE, extra), "u", **options)


def case(name, covariates, rename=None):
    frame = pd.read_csv(Path(__file__).parents[1] / "cases" / f"{name}.csv").replace(rename or {})
    return CaptureTable.from_frame(frame, ["A", "B"], covariates, "count" if "count" in frame else None)


@pytest.mark.parametrize("names", list(itertools.permutations("xyz")))
def test_unordered_levels_are_imputed_alike_however_they_are_spelt(names):
    def berries(spelling):
        table = case(
            "pmmorder", ["job", "origin"], dict(zip(["apple", "berry", "cherry"], spelling, strict=True))
        )
        frames = [done.to_frame() for done in impute_pmm(table, "origin", imputations=40)]
        return [frame["count"][frame["origin"] == spelling[1]].sum() - 570 for frame in frames]

    assert np.mean(berries(names)) == pytest.approx(450, abs=5)


def correlation(table, values):
    frame = table.to_frame()
    spread = np.cov(
        frame["age"].astype(float), values(frame.iloc[:, 3]).astype(float), aweights=frame["count"]
    )
    return spread[0, 1] / np.sqrt(spread[0, 0] * spread[1, 1])


@pytest.mark.parametrize("options", [{}, {"numeric": ["age"]}, {"order": ["low", "medium", "high"]}])
def test_ordered_words_keep_their_association(options):
    (done,) = impute_pmm(case("order", ["age", "lmh"]), "lmh", imputations=1, **options)
    ranks = {"low": 0, "medium": 1, "high": 2}
    assert correlation(done, lambda words: words.map(ranks)) == pytest.approx(0.89, abs=0.015)


def test_a_numeric_predictor_needs_no_donor_at_each_value():
    table = case("pmmnumeric", ["age", "y"])
    donors = table.with_counts(table.counts * (table.codes[:, 3] >= 0))
    tables = impute_pmm(table, "y", imputations=20)
    assert all(done.is_complete and done.observed == table.observed for done in tables)
    found = np.mean([correlation(done, lambda y: y) for done in tables])
    known = donors.to_frame().dropna().astype(float)
    assert found == pytest.approx(known.loc[known.index.repeat(known["count"])].corr()["age"]["y"], abs=0.05)
    assert "age was taken as a number" in tables[0].notes[-1]


def test_numbers_are_regressed_by_value_and_not_by_spelling():
    values = [-10, -2, 0.25, 0.5, 3]  # which sort as text as 0.5, 0.25, 3, -2, -10
    rows = [(1, 0, x, x, 50) for x in values] + [(0, 1, x, None, 100) for x in (-9, 0.3, 2.9)]
    table = CaptureTable.from_frame(pd.DataFrame(rows, columns=[*"ABxy", "count"]), ["A", "B"], ["x", "y"])
    filled = impute_pmm(table, "y")[0].to_frame().query("B == 1 and count > 0")
    assert dict(zip(filled["x"], filled["y"], strict=True)) == {"-9": "-10", "0.3": "0.25", "2.9": "3"}
