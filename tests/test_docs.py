"""The examples in the README and the manual run as they stand, and their links lead somewhere."""

import contextlib
import re
import shlex
import shutil
from pathlib import Path

import pandas as pd
import pytest

import popsize
from popsize.cli import COMMANDS, main

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page):
    return re.findall(r"^```(python|console)\n(.*?)^```", page.read_text(encoding="utf-8"), re.S | re.M)


@pytest.mark.slow
@pytest.mark.parametrize("page", list(filter(blocks, PAGES)), ids=lambda page: page.name)
def test_examples_run(page, tmp_path, monkeypatch, capsys):
    """Output that a console block shows must be what the command prints."""
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    monkeypatch.chdir(tmp_path)
    names = {}
    for language, code in blocks(page):
        if language == "python":
            exec(compile(code, page.name, "exec"), names)
            continue
        for command, shown in re.findall(r"^\$ popsize (.*)\n((?:(?!\$ ).*\n)*)", code, re.M):
            capsys.readouterr()
            assert main(shlex.split(command, comments=True)) == 0, command
            assert shown.strip() in capsys.readouterr().out, command


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    text = re.sub(r"```.*?```|`.*?`", "", page.read_text(encoding="utf-8"), flags=re.S)
    for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", text):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(encoding="utf-8"), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", title.lower()).replace(" ", "-") for title in headings]


def test_the_manual_names_everything_that_is_promised(capsys):
    manual = "".join(page.read_text(encoding="utf-8") for page in PAGES)
    for command in COMMANDS:
        with contextlib.suppress(SystemExit):
            main([command, "--help"])
    flags = set(re.findall(r"^  (--[a-z-]+)", capsys.readouterr().out, re.M))
    assert len(flags) > 20
    assert [flag for flag in flags if flag not in manual] == []
    reference = (ROOT / "docs" / "api.md").read_text(encoding="utf-8")
    assert [name for name in popsize.__all__ if f"`{name}" not in reference] == []


def test_the_readme_quotes_the_committed_results():
    def results(name):
        return pd.read_csv(ROOT / "results" / f"{name}.csv")

    readme = " ".join((ROOT / "README.md").read_text(encoding="utf-8").split())
    (_, high), (_, low) = results("what-holds-up").iterrows()
    ledger, bias = results("ledger"), results("known-truth").set_index(["world", "method"])["bias"]
    status, miscopied = ledger["status"].value_counts(), ledger.query("table == '3.15'").iloc[0]
    refits = results("undercoverage-fits")["replicates"].sum()
    refits += results("em-pmm-estimates").query("nationality != 'Total'")["replicates"].sum()
    for sentence in (
        f"by {high['Odds ratio 2']:.0%} where implied coverage is {high['Coverage']:.0%}",
        f"by {low['Odds ratio 2']:.0%} where it is {low['Coverage']:.0%}",
        f"Of {status.sum() - status['needs-microdata']:,} that can be checked",
        f"{status['reproduced']} do, {status['misprint']} trace",
        f"{status['unexplained']} are unexplained",
        f"{miscopied['printed']:,.0f} people missed for {miscopied['computed']:,.0f}",
        f"EM is {-bias['Donors alike, PEU term', 'EM, maximal model']:.0%} too low",
        f"matching {bias['Donors unlike, no PEU', 'PMM']:.0%} too high",
        f"{refits / 1e6:.1f} million refits",
    ):
        assert sentence in readme
