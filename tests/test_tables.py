import numpy as np
import pandas as pd
import pytest

from popsize import CaptureTable, InputError

FRAME = pd.DataFrame(
    [
        (1, 1, 0, "15-24", 4),
        (1, 0, 0, "5-14", 3),
        (1, 1, 0, "15-24", 2),
        (0, 0, 1, None, 7),
        (0, 0, 0, "5-14", 0),
    ],
    columns=["A", "B", "C", "age", "count"],
)


def test_rows_are_summed_and_levels_sorted_naturally():
    table = CaptureTable.from_frame(FRAME, "ABC", ["age"])
    assert table.levels == {"age": ("5-14", "15-24")}
    assert table.counts.tolist() == [7, 3, 6]
    assert not table.is_complete
    assert CaptureTable.from_frame(table.to_frame(), "ABC", ["age"]).codes.tolist() == table.codes.tolist()


def test_a_margin_notes_who_was_left_out():
    table = CaptureTable.from_frame(FRAME, "ABC", ["age"]).margin(["B", "A"])
    assert table.observed == 9
    assert table.notes == ("7 people who are in none of B, A were left out.",)
    assert table.stratum("age", "15-24").to_frame().values.tolist() == [[1, 1, 6]]


def test_a_covariate_with_gaps_cannot_split_the_table():
    with pytest.raises(InputError, match="missing for 7 people"):
        CaptureTable.from_frame(FRAME, "ABC", ["age"]).stratum("age", "5-14")


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"count": [4, -3, 2, 7, 0]}, "A=1 B=0 C=0 age=5-14 is -3"),
        ({"count": [4, np.nan, 2, 7, 0]}, "is nan"),
        ({"count": [4, 3, 2, 7, 9]}, "9 people are in no register"),
        ({"count": 0}, "no people"),
        ({"A": [1, 2, 1, 0, 0]}, "'A' holds a value shaped like '9'"),
        ({"age": None}, "missing for everyone"),
    ],
)
def test_bad_frames_are_refused(change, message):
    with pytest.raises(InputError, match=message):
        CaptureTable.from_frame(FRAME.assign(**change), "ABC", ["age"])


def test_a_register_may_be_called_population_but_a_covariate_may_not():
    assert (
        CaptureTable.from_frame(FRAME.rename(columns={"A": "population"}), ["population", "B", "C"]).observed
        == 16
    )
    with pytest.raises(InputError, match="cannot name a covariate"):
        CaptureTable.from_frame(FRAME.rename(columns={"age": "population"}), "ABC", ["population"])


def test_a_table_past_the_limits_is_refused():
    people = pd.DataFrame({"A": 1, "B": 0, "id": range(1000), "street": range(1000)})
    with pytest.raises(InputError, match="4,000,000 cells"):
        CaptureTable.from_frame(people, "AB", ["id", "street"], count=None)
    with pytest.raises(InputError, match="from 2 to 15 registers"):
        CaptureTable.from_counts("A", {"1": 3})
