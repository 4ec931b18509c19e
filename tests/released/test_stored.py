"""What users stored with the first release still opens, and their copies of its chapters still run.

stored.tar.xz holds a notebook, its grid, the batch folder, a linked file and a parameter file, as eb0b8a7
wrote or read them.
"""

import io
import json
import subprocess
import tarfile
from pathlib import Path

import pandas as pd
import papermill
import pytest

import popsize
from popsize.cli import main
from popsize.publishing.settings import read_settings

HERE = Path(__file__).parent
# Each list shares a folder of results, and runs in its order.
CHAPTERS = [
    ["01-foundations", "02-dependence", "03-linkage-error", "06-beyond", "analyse", "provenance"],
    ["04-em-versus-pmm", "05-undercoverage", "07-linking", "what-reproduces", "conclusions"],
]


@pytest.fixture
def stored(tmp_path, monkeypatch):
    with tarfile.open(HERE / "stored.tar.xz") as archive:
        archive.extractall(tmp_path, filter="data")
    monkeypatch.chdir(tmp_path)


@pytest.mark.slow
@pytest.mark.usefixtures("stored")
def test_a_batch_folder_is_taken_up_again_and_loses_nothing():
    files, results = set(Path("batch").rglob("*")), pd.read_csv("batch/results.csv")
    assert main(["batch", "grid.yml", "--out", "batch"]) == 0
    assert {path for path in files if ".popsize" not in path.parts and not path.exists()} == set()
    pd.testing.assert_frame_equal(pd.read_csv("batch/results.csv"), results)
    assert results["population"].tolist() == [1500, 1200]


@pytest.mark.usefixtures("stored")
def test_a_linked_file_gives_its_estimate():
    summary = popsize.estimate("linked.csv", interval="none").summary()
    assert (summary["registers"], round(summary["population"])) == (["A", "B"], 800)


@pytest.mark.usefixtures("stored")
def test_a_parameter_file_is_read():
    assert read_settings(Path("params.yml"))["06-beyond"] == {"samples": 160, "sample_replicates": 200}


@pytest.mark.slow
@pytest.mark.parametrize("names", CHAPTERS, ids=lambda names: names[0])
def test_copies_of_the_released_chapters_run(names, tmp_path):
    done = subprocess.run(
        ["git", "archive", "eb0b8a7", "notebooks"], cwd=HERE.parents[1], capture_output=True
    )
    if done.returncode:
        pytest.skip("the first release is not in this checkout's history")
    with tarfile.open(fileobj=io.BytesIO(done.stdout)) as archive:
        archive.extractall(tmp_path, filter="data")
    for name in names:
        path = tmp_path / "notebooks" / f"{name}.ipynb"
        small = json.loads(path.read_text(encoding="utf-8"))["metadata"]["popsize"]["small"]
        before = set(tmp_path.glob("out/results/*.csv"))
        parameters = small | {"output_dir": str(tmp_path / "out")}
        papermill.execute_notebook(path, tmp_path / "ran.ipynb", parameters, progress_bar=False, cwd=tmp_path)
        assert set(tmp_path.glob("out/results/*.csv")) > before, name
