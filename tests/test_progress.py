"""Progress is silent for short work, a line in a log, and a bar that leaves no trace in a terminal."""

import itertools
import sys

import pytest

from popsize import progress as module
from popsize.progress import progress, progress_in_blocks


@pytest.fixture
def slow_clock(monkeypatch):
    """Each look at the clock takes a second."""
    monkeypatch.setattr(module.time, "monotonic", itertools.count().__next__)
    monkeypatch.delitem(sys.modules, "ipykernel", raising=False)


def test_short_work_is_silent(capsys):
    assert list(progress("abc", "Letters")) == ["a", "b", "c"]
    assert capsys.readouterr() == ("", "")


def test_a_log_gets_an_occasional_line_from_the_outer_loop(slow_clock, capsys):
    for _ in progress(range(15), "Outer"):
        list(progress(range(30), "Inner"))
    assert capsys.readouterr() == (
        "",
        "Outer: 2 of 15 after 00:02, about 00:13 left\nOuter: 12 of 15 after 00:12, about 00:03 left\n",
    )


def test_a_terminal_gets_a_bar_that_is_wiped(slow_clock, capsys, monkeypatch):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    list(progress(["ab", "cd", "efgh"], "Letters", lambda: 8, len))
    shown = capsys.readouterr().err.split("\r")
    assert shown[1].startswith("Letters:  50% |")
    assert shown[1].endswith("4/8, 00:02 left")
    assert shown[-2].isspace()


def test_a_loop_that_is_left_early_does_not_silence_the_next(slow_clock, capsys):
    for _ in progress(range(9), "First"):
        break
    list(progress(iter(range(2)), "Second"))
    assert capsys.readouterr().err == "Second: 2 after 00:02\n"


def test_the_end_of_the_work_is_no_news(slow_clock, capsys):
    list(progress("ab", "Letters"))
    assert capsys.readouterr().err == ""


def test_blocks_are_counted_by_what_they_hold(slow_clock, capsys):
    list(progress_in_blocks([slice(0, 400), slice(400, 800), slice(800, 1000)], "Bootstrap"))
    assert capsys.readouterr().err.startswith("Bootstrap: 800 of 1,000 after")
