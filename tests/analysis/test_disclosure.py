"""A minimum cell size, tried as someone would who wants the small counts back."""

import html
import itertools
import json
import re

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import LinearConstraint, milp

import popsize
from popsize.analysis import words
from popsize.analysis.disclosure import Disclosure
from popsize.analysis.findings import Doubts, Findings
from popsize.cli import main
from popsize.sensitivity import tipping_points

N = 10
ROWS = [(*history, group) for history in list(itertools.product((0, 1), repeat=3))[1:] for group in "xy"]
COUNTS = [213, 3, 340, 271, 7, 44, 1502, 980, 121, 1, 433, 256, 52, 38]
PEOPLE = r"count|known|new|observed|missed|.*population|.*lower|.*upper|median|target|.*people|borrowed|se"


def frame(counts):
    return pd.DataFrame(ROWS, columns=[*"ABC", "group"]).assign(count=counts)


def table(counts):
    return popsize.CaptureTable.from_frame(frame(counts), [*"ABC"], ["group"])


def shown_cells(counts):
    shown = Disclosure(N).table(table(counts)).to_frame().astype({"group": str})
    return frame(0).drop(columns="count").merge(shown, how="left")["count"].fillna(0).to_numpy()


def test_cells_are_multiples_that_stay_near_the_truth_and_keep_the_total():
    counts = np.random.default_rng(1).integers(0, 8, len(ROWS))
    shown = shown_cells(counts)
    assert not (shown % N).any()
    assert np.abs(shown - counts).max() < N
    assert abs(shown.sum() - counts.sum()) <= N / 2


@pytest.mark.parametrize("seed", range(10))
def test_cells_and_totals_together_never_pin_a_small_count(seed):
    """Knowing the method, solve for the least and the most that each small cell could hold."""
    generator = np.random.default_rng(seed)
    counts = np.where(
        generator.random(len(ROWS)) < 0.3, generator.integers(1, N, 14), generator.integers(N, 500, 14)
    )
    groups = np.array([[row[3] == group for row in ROWS] for group in "xy"])
    sums = np.vstack([np.tri(len(ROWS)), groups])
    shown = np.r_[shown_cells(counts).cumsum(), [Disclosure(N).people(total) for total in groups @ counts]]
    margin = N / 2 - (shown / N) % 2  # halves go to the even multiple
    known = LinearConstraint(sums, shown - margin, shown + margin)
    for cell in np.eye(len(ROWS))[counts < N]:
        least, most = (abs(milp(sign * cell, constraints=known, integrality=1).fun) for sign in (1, -1))
        assert least <= cell @ counts <= most
        assert most - least >= 2


def test_a_table_smaller_than_the_minimum_is_refused():
    with pytest.raises(popsize.InputError, match="fewer than 10"):
        Disclosure(N).table(popsize.CaptureTable.from_counts(["A", "B"], {"11": 2, "10": 3, "01": 3}))


def figures_in(value, name=""):
    if isinstance(value, dict | list):
        items = value.items() if isinstance(value, dict) else ((name, item) for item in value)
        return [figure for key, item in items for figure in figures_in(item, key)]
    return [value] if re.fullmatch(PEOPLE, name) and value is not None else []


@pytest.mark.slow
def test_no_output_of_a_report_gives_a_small_count_back(tmp_path, capsys):
    data = pd.concat([frame(COUNTS), pd.DataFrame([(1, 0, 0, None, 4)], columns=[*"ABC", "group", "count"])])
    data.to_csv(source := tmp_path / "data.csv", index=False)
    out, options = tmp_path / "out", ["--by", "group", "--replicates", "200", "--min-cell", str(N), "--json"]
    assert main(["analyse", str(source), "--out", str(out), *options]) == 0
    printed = capsys.readouterr()
    summary, exact = json.loads(printed.out), popsize.estimate(source, by="group", replicates=200)
    assert summary["population"] == pytest.approx(exact.fit.population, abs=N / 2)
    assert summary["robust"]["upper"] == pytest.approx(exact.robust.upper, abs=N / 2)

    # Every number of people is a multiple of N, so no chain of subtractions ends between 0 and N.
    tables = {path.stem: pd.read_csv(path) for path in out.glob("results/*.csv")}
    people = [figures_in(rows.dropna(axis=1, how="all").to_dict("list")) for rows in tables.values()]
    people = np.array([*itertools.chain(*people), *figures_in(summary)], dtype=float)
    assert len(people) > 150
    assert not (people[np.isfinite(people)] % N).any()
    assert summary["observed"] == tables["data"]["count"].sum()

    # No ratio is precise enough to be read as a fraction of the exact counts.
    coverage = tables["implied-coverage"]
    assert coverage["coverage"].tolist() == pytest.approx(
        (coverage["known"] / (coverage["known"] + coverage["new"])).tolist()
    )
    for name in tables.keys() - {"implied-coverage"}:
        ratios = (
            tables[name].select_dtypes(float).drop(columns="odds_ratio", errors="ignore").stack().dropna()
        )
        assert np.allclose(
            ratios,
            ratios.map(lambda ratio: round(ratio, 0) if ratio > 99 else float(f"{ratio:.5g}")),
            rtol=1e-12,
        )

    page = re.sub(
        r"<(style|script).*?</\1>|<[^>]*>", " ", (out / "index.html").read_text("utf-8"), flags=re.S
    )
    page = " ".join(html.unescape(page).split()).partition(" References ")[2]
    counted = re.findall(
        r"(?<![\d.])(\d[\d,]*) (?:different |more |fewer |missed |false )?(?:people|person|link|record)", page
    )
    assert len(counted) > 5
    large = re.findall(r"\b\d{1,3}(?:,\d{3})+\b", page)
    assert not [found for found in counted + large if int(found.replace(",", "")) % N]
    assert any("missing for 4 people" in warning for warning in exact.warnings)
    assert not any(warning in page + printed.out + printed.err for warning in exact.warnings)


def small_overlap():
    counts = popsize.CaptureTable.from_counts(["A", "B"], {"11": 3, "10": 412, "01": 97})
    doubts = Doubts.checked(None, None, "0.9,1", None, None)
    return Findings(popsize.estimate(counts, replicates=200), doubts, 50, 1, N)


def test_the_json_does_not_give_a_small_overlap_as_a_share():
    found = small_overlap()
    assert found.estimate.summary()["implied_coverage"] == 3 / 100
    assert found.summary()["implied_coverage"] == 0
    assert found.summary()["interval"]["failed"] is None  # a share exp(-3) of the replicates


def test_rounded_tipping_points_suffice_and_say_that_fewer_may():
    found = small_overlap()
    exact = tipping_points(found.fit)["people"].dropna()
    assert exact.min() < 1
    assert (found.tipping["people"].dropna() - exact).between(0, N).all()
    assert "so fewer may do" in words.summary(found)


@pytest.mark.slow
def test_a_failed_run_of_a_batch_keeps_no_count(tmp_path, capsys):
    rows = "1,1,20,300\n1,0,30,400\n0,1,40,500\n1,0,,7\n"
    (source := tmp_path / "data.csv").write_text(f"A,B,age,count\n{rows}")
    with pytest.raises(popsize.InputError, match="7 people"):
        popsize.estimate(source, numeric="age")
    grid = {"notebook": "analyse", "parameters": {"file": str(source), "numeric": "age"}}
    (tmp_path / "grid.yml").write_text(json.dumps(grid | {"grid": {"min_cell": [N]}}))
    assert main(["batch", str(tmp_path / "grid.yml"), "--out", str(tmp_path / "out")]) != 0
    kept = [path.read_text("utf-8", "replace") for path in (tmp_path / "out").rglob("*") if path.is_file()]
    everything = "".join([*kept, *capsys.readouterr()])
    assert "The reason is withheld" in everything
    assert "7 people" not in everything
