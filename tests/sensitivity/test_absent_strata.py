"""Sensitivity analyses where a register does not cover a stratum."""

import pandas as pd
import pytest

from popsize import CaptureTable, InputError, fit
from popsize.imputation import impute_pmm
from popsize.sensitivity import (
    adjust_erroneous,
    adjust_linkage,
    implied_coverage,
    joint_interval,
    tipping_points,
    trim,
    vary_borrowing,
    vary_dependence,
    vary_together,
)

MODEL = "A:B + A:age + B:age"
ADULTS = {"001": 1090, "010": 540, "011": 270, "100": 2190, "101": 1090, "110": 1080, "111": 540}
CHILDREN = {"010": 450, "100": 750, "110": 550}


def make(unknown=()):
    groups = [("adult", ADULTS), ("child", CHILDREN), (None, dict(unknown))]
    rows = [(*map(int, history), age, n) for age, counts in groups for history, n in counts.items()]
    frame = pd.DataFrame(rows, columns=[*"ABC", "age", "count"])
    return CaptureTable.from_frame(frame, [*"ABC"], ["age"]).with_absent("C:age=child")


@pytest.mark.parametrize("register", "ABC")
@pytest.mark.parametrize("unknown", [{}, {"001": 300}])
def test_adjustments_keep_the_absence_and_put_nobody_in_it(register, unknown):
    table = make(unknown)
    adjusted = adjust_linkage(adjust_erroneous(table, 0.9, register), 0.8, register)
    assert adjusted.absent == table.absent
    varied = vary_together(fit(table, MODEL), 1, 0.8, 0.9, register=register)
    assert varied["population"].item() == pytest.approx(fit(adjusted, MODEL).population)


def test_tipping_points_and_the_joint_interval_start_from_the_fit():
    result = fit(make(), MODEL)
    points = tipping_points(result).dropna(subset="value")
    assert points["population"].tolist() == pytest.approx(points["target"].tolist())
    assert joint_interval(result, replicates=500).median == pytest.approx(result.population, rel=0.003)


def test_varying_what_is_borrowed_is_fixing_the_odds_ratio_in_that_stratum():
    result = fit(make(), MODEL)
    expected = vary_dependence(result, [0.5, 3], "A:B:age[child]")["population"]
    assert vary_borrowing(result, [0.5, 3])["population"].tolist() == pytest.approx(expected.tolist())


def test_implied_coverage_counts_only_the_people_whom_a_register_covers():
    row = implied_coverage(make()).set_index("register").loc[["C"]].iloc[0]
    assert (row["known"], row["new"]) == (270 + 1090 + 540, 540 + 2190 + 1080)


def test_nobody_is_imputed_into_an_absent_cell():
    (done,) = impute_pmm(make({"001": 300}), "age", predictors=[], imputations=1)
    assert done.stratum("age", "child").observed == sum(CHILDREN.values())


def test_what_cannot_allow_for_an_absence_refuses_it():
    with pytest.raises(InputError, match="C:age=child"):
        trim(make(), "A", "age", ["child"])
    with pytest.raises(InputError, match="Every register covers"):
        vary_borrowing(fit(make().margin(covariates=[])))
