from datetime import date, timedelta

import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from popsize.errors import InputError
from popsize.registers import residence_duration

TODAY = date(2010, 9, 30)


def jobs(*rows):
    return pd.DataFrame(rows, columns=["id", "start", "end"])


def day(offset):
    return None if offset is None else TODAY + timedelta(offset)


def count_day_by_day(spells, max_gap):
    days = idle = 0
    for offset in range(0, -100, -1):
        if any(start <= offset and (end is None or offset <= end) for start, end in spells):
            days, idle = 1 - offset, 0
        elif (idle := idle + 1) > max_gap:
            break
    return days


@pytest.mark.slow
@given(
    st.lists(
        st.tuples(st.sampled_from("abc"), st.integers(-60, 5), st.none() | st.integers(0, 20)), min_size=1
    ),
    st.dictionaries(st.sampled_from("abd"), st.integers(-60, 5)),
)
def test_agrees_with_a_day_by_day_count(drawn, registered):
    spells = [(who, start, None if length is None else start + length) for who, start, length in drawn]
    registrations = pd.DataFrame({"id": list(registered), "registered": list(map(day, registered.values()))})
    table = jobs(*((who, day(start), day(end)) for who, start, end in spells))
    result = residence_duration(table, TODAY, max_gap=range(12), registrations=registrations)
    spells += [(who, start, None) for who, start in registered.items()]
    assert result.set_index(["id", "max_gap"]).days.to_dict() == {
        (who, gap): count_day_by_day([spell[1:] for spell in spells if spell[0] == who], gap)
        for who, _, _ in spells
        for gap in range(12)
    }


@pytest.mark.parametrize(
    ("reference", "start", "usual"),
    [("2010-09-30", "2009-10-01", 1), ("2010-09-30", "2009-10-02", 0), ("2012-09-30", "2011-10-02", 0)],
)
def test_usual_residence_takes_twelve_calendar_months(reference, start, usual):
    assert residence_duration(jobs(("a", start, None)), reference).usual_resident.item() == usual


def test_a_month_between_jobs():
    table = jobs(("007", "2009-01-01", "30 June 2010"), ("007", "2010-08-01", "9999-12-31"))
    result = residence_duration(table, TODAY, max_gap=[30, 31])
    assert result[["id", "days", "periods"]].to_numpy().tolist() == [["007", 61, 2], ["007", 638, 1]]


@pytest.mark.parametrize(
    ("row", "problem"),
    [
        ("b,2010-05-01,2010-04-30", r"an end before its start"),
        ("b,2010-05-01,2010-06-31", "a value shaped like '9999-99-99' in 'end', which is no date"),
        ("b,2010-05-01,soon", "a value shaped like 'aaaa' in 'end', which is no date"),
        ("b,,2010-04-30", "no date on which it starts"),
        (",2010-05-01,", "no person"),
        ("NA,2010-05-01,", "no person"),
    ],
)
def test_a_bad_spell_names_its_row(tmp_path, row, problem):
    (file := tmp_path / "jobs.csv").write_text(f"id,start,end\na,2010-01-01,NA\n{row}\n")
    with pytest.raises(InputError, match=rf"jobs.csv, row 3 \(data row 2\) has {problem}"):
        residence_duration(file, TODAY)


@pytest.mark.parametrize(
    "options", [{"reference": "soon"}, {"max_gap": -1}, {"max_gap": []}, {"end": "stop"}]
)
def test_bad_options(options):
    with pytest.raises(InputError):
        residence_duration(jobs(("a", "2010-01-01", None)), **{"reference": TODAY, **options})
