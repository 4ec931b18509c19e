import pandas as pd
import pytest

from popsize.registers import link
from popsize.studies import ledger
from popsize.studies.chapter7 import evaluation
from popsize.studies.ledger import thesis_5_preparation
from popsize.studies.synthetic.people import synthetic_people
from popsize.studies.synthetic.raw_registers import KEY, Extracts, synthetic_extracts

SCALE = 0.02


@pytest.fixture(scope="module")
def extracts():
    return synthetic_extracts(SCALE)


def test_accuracy_counts_missed_and_false_links():
    truth = pd.DataFrame({"person": [1, 2, 3], "errors": [0, 1, 2], "identified": False})
    people = pd.DataFrame({"A_row": [1, 2, 3, None], "B_row": [1, 3, None, 2]})
    found = evaluation.accuracy(people, Extracts({}, pd.DataFrame(), {"A": truth, "B": truth})).set_index(
        "pairs"
    )
    assert found.loc["All"].tolist() == pytest.approx([3, 2, 2, 1, 1 / 3, 1 / 2])
    assert found.loc["At most one error in each key"].tolist() == [2, 1, 1, 0, 0.5, 1]


@pytest.mark.slow
def test_keys_alone_link_accurately_among_housemates_and_repeatably(extracts):
    pytest.importorskip("splink")
    first, again = (link(extracts.records, on=KEY).people for _ in range(2))
    pd.testing.assert_frame_equal(first, again)
    exact = link(extracts.records, on=KEY, exact_only=True).people
    rates, before = (evaluation.accuracy(p, extracts).set_index("pairs") for p in (first, exact))
    assert before.recall["At most one error in each key"] < 0.97
    # With no identifier at all, a wrong or missing date of birth is beyond repair: about 1% of the links.
    assert rates.recall["At most one error in each key"] > 0.985
    assert rates.precision["At most one error in each key"] > 0.99


@pytest.mark.slow
def test_true_links_exclusions_and_jobs_give_back_the_synthetic_people(extracts):
    known = {name: frame.assign(pin=extracts.truth[name].person) for name, frame in extracts.records.items()}
    kept, removed = evaluation.exclude(link(known, id="pin").people)
    found = evaluation.residence(kept, extracts, [31])
    people = synthetic_people()
    people = people.head(round(SCALE * len(people)))
    columns = [*evaluation.REGISTERS, "usual_resident"]
    counts = [frame[columns].astype(float).fillna(-1).value_counts() for frame in (found, people)]
    # A mistyped year of birth moves a few people across the age limits.
    assert counts[0].sub(counts[1], fill_value=0).abs().sum() < 0.002 * len(people)
    assert removed.removed.min() > 0


def test_exclusions_keep_ages_15_to_65_and_unknown_ages():
    born = ["1995-09-30", "1995-10-01", "1944-10-01", "1944-09-30", None, "2000-01-01"]
    kept, removed = evaluation.exclude(pd.DataFrame({"birth_date": born, "country": ["NL"] * 5 + ["BE"]}))
    assert (kept.index.tolist(), removed.removed.tolist()) == ([0, 2, 4], [1, 1, 1])


def test_ledger_rows():
    rows = ledger.compare(thesis_5_preparation.checks(lambda name: None)).set_index("item")
    assert rows.loc["usual residents, total, 31-day gaps", ["computed", "status"]].tolist() == [
        33129,
        "unexplained",
    ]
    assert rows.status.value_counts().to_dict() == {"needs-microdata": 54, "unexplained": 9, "reproduced": 4}
