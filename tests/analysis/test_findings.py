"""What the report computes and says, checked against closed forms."""

import pandas as pd
import pytest

from popsize.analysis import charts, words
from popsize.analysis.findings import Doubts, Findings
from popsize.errors import InputError
from popsize.estimation import estimate
from popsize.loglinear.robust import plausible_odds_ratios
from popsize.paths import compendium

EXAMPLE = compendium() / "examples" / "three-registers.csv"
TWO = pd.DataFrame({"A": [1, 1, 0], "B": [1, 0, 1], "n": [200, 600, 100]})


def findings(source, theta="0.5,2", beta="0.9,1.1", gamma="0.9,1", adjust=None, threshold=None, **options):
    doubts = Doubts.checked(theta, beta, gamma, adjust, threshold)
    return Findings(estimate(source, replicates=100, **options), doubts, 100, 1)


def test_two_registers_follow_the_closed_forms():
    found = findings(TWO)
    theta, beta, gamma = map(found.curve, ["odds_ratio", "beta", "gamma"])
    assert theta["missed"].tolist() == pytest.approx(300 * theta["odds_ratio"])
    assert beta["population"].tolist() == pytest.approx(800 * 300 / (300 - 100 * beta["beta"]))
    assert gamma["missed"].tolist() == pytest.approx(300 * gamma["gamma"])
    summary = words.summary(found)
    assert "hold 900 different people" in summary
    assert "missed at 300. That makes a population of 1,200" in summary
    assert (
        "To lower the model's estimate to 1,080 takes negative dependence (θ = 0.60); or 23 missed links in "
        "B; or 30 records in B of people who do not belong."
    ) in summary


def test_the_robust_estimate_leads_unless_a_model_is_named():
    found = findings(EXAMPLE)
    robust, summary = found.estimate.robust, words.summary(found)
    places = [
        summary.index(f"Robust estimate: {robust.population:,.0f}"),
        summary.index(f"{robust.lower:,.0f} to {robust.upper:,.0f}"),
        summary.index(f"{robust.range_lower:,.0f} to {robust.range_upper:,.0f}"),
        summary.index(f"a population of {found.fit.population:,.0f}"),
        summary.index("holds only if that model is right"),
    ]
    assert places == sorted(places)
    assert "between the registers" not in summary + words.doubts(found) + words.dependence(found)
    assert found.estimates.index.tolist() == ["robust", "range", "model", "joint"]
    assert findings(EXAMPLE, model="PR:ER").estimates.index.tolist() == ["model", "joint"]


def test_the_range_of_theta_is_that_of_real_registers_unless_given():
    assert findings(EXAMPLE, theta=None).theta == plausible_odds_ratios(3, 0.95)
    assert findings(EXAMPLE, theta="0.8,1.25").theta == (0.8, 1.25)
    low, high = findings(TWO, theta=None, odds_ratios=["A:B=2"]).theta
    assert low * high == pytest.approx(1)


def test_a_register_that_holds_nobody_at_a_level_is_named_and_can_be_declared():
    rows = [(0, 1, "adult", 480), (1, 0, "adult", 4480), (1, 1, "adult", 1920), (1, 0, "child", 1000)]
    gap = pd.DataFrame(rows, columns=["A", "B", "age", "count"])
    cautions = words.summary(findings(gap, by="age")).partition("Take care")[2].replace("\\", "")
    assert "--absent B:age=child" in cautions
    declared = findings(gap, absent="B:age=child")
    assert declared.borrowing["borrowed"].tolist() == pytest.approx([1125, 1250, 1500])
    assert "0.5 to 2 times what the model says, the population is 9,125 to 9,500" in words.summary(declared)


def test_the_doubts_can_be_set():
    found = findings(TWO, theta=1, beta=1, gamma=1, adjust="a", threshold="1500")
    assert found.register == "A"
    assert found.tipping["value"][0] == pytest.approx(2)
    assert found.joint.sources["share"][0] == pytest.approx(1)


@pytest.mark.parametrize(
    ("doubts", "message"),
    [
        ({"theta": "1,2,3"}, "two ends"),
        ({"gamma": "1.2"}, "gamma"),
        ({"beta": 9}, "allows"),
        ({"adjust": "C"}, "'C'"),
    ],
)
def test_impossible_doubts(doubts, message):
    with pytest.raises(InputError, match=message):
        findings(TWO, **doubts)


def test_a_poor_model_is_shown_beside_its_better_rivals():
    found = findings(EXAMPLE, model="independence")
    assert len(found.rivals) == 8
    assert found.rivals.query("used")["population"].item() == pytest.approx(found.fit.population)
    assert (found.close_rivals["bic"] < found.fit.bic + 6).all()
    assert "deviance" in words.summary(found).partition("Take care")[2]


def test_strata_add_up_with_missing_covariates():
    found = findings(compendium() / "examples" / "missing-covariates.csv", covariates="married,city")
    strata = found.strata.set_index("group")
    assert list(strata.index) == ["everyone", "married: 0", "married: 1", "city: 0", "city: 1"]
    assert strata["population"][1:].sum() == pytest.approx(2 * found.fit.population)
    assert strata["population"].between(strata["lower"], strata["upper"]).all()


@pytest.mark.parametrize("name", ["Korea", "Ned", "NewOrl"])
@pytest.mark.slow
def test_sparse_tables(reference, name):
    found = findings(reference.path(name))
    assert "nan" not in words.summary(found) + words.model(found)
    assert found.curve("beta").query("beta == 1")["population"].item() == pytest.approx(found.fit.population)
    bars = charts.overlap(found.table).axes[1].patches
    assert bars[0].get_width() == found.table.counts.max()


def test_a_large_table_gets_fewer_joint_draws_and_a_like_interval(monkeypatch):
    result, doubts = estimate(TWO, interval="none"), Doubts.checked("0.5,2", "0.9,1.1", "0.9,1", None, None)
    full = Findings(result, doubts, 10_000, 1)
    monkeypatch.setattr("popsize.analysis.findings.refits_quickly", lambda _: False)
    fewer = Findings(result, doubts, 10_000, 1)
    assert (full.draws, fewer.draws) == (2000, 400)
    assert fewer.joint.interval != full.joint.interval
    assert fewer.joint.interval == pytest.approx(full.joint.interval, rel=0.05)
