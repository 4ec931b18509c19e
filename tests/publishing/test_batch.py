import os
import signal
import subprocess
import sys
import time
from contextlib import ExitStack
from pathlib import Path

import pandas as pd
import pytest

from popsize.cli import main
from popsize.publishing import grid_runs

posix = pytest.mark.skipif(os.name != "posix", reason="kills processes by signal")
BATCH = ["batch", "grid.yml", "--out", "out"]
COMMAND = [sys.executable, "-c", "import sys; from popsize.cli import main; sys.exit(main())", *BATCH]


@pytest.fixture
def grid(project):
    project.tiny("one", prose="Ask @nobody about ![this](absent.png).")
    return lambda rest: Path("grid.yml").write_text(f"notebook: notebooks/one.ipynb\n{rest}")


@pytest.fixture
def start():
    """Starts processes, and ends them with the test."""
    with ExitStack() as stack:

        def started(command):
            process = stack.enter_context(subprocess.Popen(command))
            stack.callback(process.kill)
            return process

        yield started


def until(condition):
    for _ in range(1200):
        if condition():
            return
        time.sleep(0.1)
    pytest.fail("waited two minutes in vain")


def has_started(line):
    return Path("starts.log").exists() and line in Path("starts.log").read_text().splitlines()


@pytest.mark.slow
def test_one_failure_does_not_stop_the_others_and_only_what_is_unfinished_is_redone(project, grid, capsys):
    grid("grid: {size: [13, 1, 2e0, 2]}")
    assert main(BATCH) == 1
    assert "1 of 3 runs failed" in capsys.readouterr().err
    assert project.starts() == ["one 1", "one 13", "one 2"]
    assert pd.read_csv("out/runs.csv")["status"].tolist() == ["failed", "done", "done"]
    results = pd.read_csv("out/results.csv")
    assert results[["batch_size", "batch_table", "third"]].to_numpy().tolist() == [
        [1, "one", 1 / 3],
        [2, "one", 2 / 3],
    ]
    assert "unlucky size" in Path("out/index.html").read_text("utf-8")
    assert "size = 2." in next(Path("out/runs").glob("size-2-*/index.html")).read_text("utf-8")

    next(Path("out/runs").glob("size-2-*/results/one.csv")).write_text("size,thi")
    grid("grid: {size: [1, 2, 3]}")
    assert main([*BATCH, "--jobs", "1"]) == 0
    assert project.starts() == ["one 2", "one 3"]
    assert pd.read_csv("out/results/one.csv")["size"].tolist() == [1, 2, 3]


@pytest.mark.parametrize(
    ("rest", "message"),
    [
        ("grid: {sise: [1]}", "Did you mean 'size'"),
        ("grids: {size: [1]}", "Did you mean 'grid'"),
        ("grid: {size: 1}", "needs a list"),
        ("grid: {size: [1, many]}", "must be a number"),
        ("grid: {size: [1, -1]}", "must not be negative"),
        ("grid: {size: [1]}\nparameters: {size: 2}", "Keep one"),
        (f"grid: {{size: {list(range(101))}, fail_at: {list(range(100))}}}", "limit is 10,000"),
    ],
    ids=range(7),
)
def test_a_bad_grid_is_refused_before_anything_runs(grid, capsys, rest, message):
    grid(rest)
    assert main(BATCH) == 2
    assert message in capsys.readouterr().err
    assert not Path("out").exists()


@posix
@pytest.mark.parametrize("how", ["SIGKILL", "SIGTERM"])
@pytest.mark.slow
def test_a_killed_batch_resumes(project, grid, start, how):
    grid("grid: {size: [1, 2]}\nparameters: {wait_at: 2}")
    Path("hold").touch()
    batch = start([*COMMAND, "--jobs", "1"])
    until(lambda: has_started("one 2"))
    batch.send_signal(getattr(signal, how))
    assert batch.wait(60) != 0
    project.starts()
    Path("hold").unlink()
    assert start(COMMAND).wait(300) == 0
    assert project.starts() == ["one 2"]
    assert pd.read_csv("out/results.csv")["size"].tolist() == [1, 2]


@posix
@pytest.mark.slow
def test_a_cluster_finishes_the_grid_though_a_worker_is_killed(project, grid, start):
    distributed = pytest.importorskip("distributed")
    grid("grid: {size: [1, 2, 3]}\nparameters: {wait_at: 2}")
    Path("hold").touch()
    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "scheduler_port": 0, "protocol": "tcp"}
    with distributed.LocalCluster(n_workers=0, **local) as cluster, distributed.Client(cluster) as client:
        worker = [sys.executable, "-m", "distributed.cli.dask_worker", cluster.scheduler_address]
        worker += ["--host=127.0.0.1", "--nthreads=1", "--no-nanny", "--no-dashboard"]
        worker += ["--dashboard-address=127.0.0.1:0", f"--local-directory={project.folder}"]
        doomed = start(worker)
        client.wait_for_workers(1, timeout=120)
        batch = start([*COMMAND, "--scheduler", cluster.scheduler_address])
        until(lambda: has_started("one 2"))
        start(worker)
        client.wait_for_workers(2, timeout=120)
        doomed.kill()
        doomed.wait()
        Path("hold").unlink()
        assert batch.wait(300) == 0
    assert project.starts() == ["one 1", "one 2", "one 2", "one 3"]
    assert pd.read_csv("out/results.csv")["size"].tolist() == [1, 2, 3]


@posix
@pytest.mark.slow
def test_the_overview_is_true_while_a_changed_batch_runs_and_after_it_is_killed(project, grid, start):
    Path("input").mkdir()
    Path("input/a.csv").write_text("old")
    grid("grid: {size: [1, 2]}\nparameters: {wait_at: 2, records: input}")
    assert main(BATCH) == 0
    Path("input/a.csv").write_text("new")
    Path("hold").touch()
    project.starts()
    batch = start([*COMMAND, "--jobs", "1"])
    until(
        lambda: has_started("one 2") and pd.read_csv("out/runs.csv")["status"].tolist() == ["done", "waiting"]
    )
    batch.kill()
    assert pd.read_csv("out/results.csv")["size"].tolist() == [1]
    assert "1 of 2 runs are done" in Path("out/index.html").read_text("utf-8")


@pytest.mark.slow
def test_a_default_that_names_the_current_folder_is_tracked_but_for_the_output(project):
    project.write_notebook(Path("mine.ipynb"), 'data = "."', "open('.ran', 'a').write('x')")
    Path("grid.yml").write_text("notebook: mine.ipynb")
    for expected in ("x", "x", "xx"):
        if expected == "xx":
            Path("new.csv").touch()
        assert main(BATCH) == 0
        assert Path(".ran").read_text() == expected


@pytest.mark.slow
def test_what_the_user_put_in_the_folder_of_a_run_survives_its_redoing(grid):
    grid("grid: {size: [1]}")
    assert main(BATCH) == 0
    (run,) = Path("out/runs").iterdir()
    (run / "notes.txt").write_text("notes")
    (run / "results/one.csv").write_text("edited")
    assert main(BATCH) == 0
    assert (run / "notes.txt").read_text() == "notes"
    assert [path.read_text() for path in run.glob("results/one.csv.edited-*")] == ["edited"]
    assert pd.read_csv("out/results.csv")["size"].tolist() == [1]


def test_a_run_whose_files_cannot_be_seen_is_not_done(grid, monkeypatch):
    grid("grid: {size: [1]}")
    monkeypatch.setattr(grid_runs, "_do", lambda task: None)  # as a worker that wrote to a disk of its own
    monkeypatch.setattr(grid_runs, "_SECONDS_FOR_FILES_TO_SHOW", 0)
    assert main(BATCH) == 1
    assert "its files cannot be seen" in pd.read_csv("out/runs.csv")["error"][0]


@pytest.mark.slow
def test_a_message_that_quotes_a_record_is_shown_and_not_saved(project, capsys):
    Path("people.txt").write_text("Jansen")
    code = "name = open('people.txt').read()\ntry:\n    float(name)\nexcept ValueError:\n    {}[name]"
    project.write_notebook(Path("mine.ipynb"), "", code)
    Path("grid.yml").write_text("notebook: mine.ipynb")
    assert main(BATCH) == 1
    assert "KeyError: 'Jansen'" in capsys.readouterr().err
    assert not [path for path in Path("out").rglob("*") if path.is_file() and b"Jansen" in path.read_bytes()]
    saved = next(Path("out/runs").glob("*/error.txt")).read_text()
    assert "cell 3 with KeyError" in saved
    assert "line 5" in saved


@pytest.mark.slow
def test_a_users_page_keeps_its_html_and_images_and_tells_what_is_dead(project, capsys):
    prose = (
        "![a](absent.png) ![b](here.svg) [c](gone.html) [d](#nowhere) [e](#part) @fig-typo @nobody\n\n## Part"
    )
    code = "import pandas as pd\npd.DataFrame({'height': [1.8125]})"
    project.write_notebook(Path("mine/mine.ipynb"), "", code, prose=prose)
    Path("mine/here.svg").write_text('<svg xmlns="http://www.w3.org/2000/svg"/>')
    Path("grid.yml").write_text("notebook: mine/mine.ipynb")
    assert main(BATCH) == 0
    told, listed = capsys.readouterr().err, pd.read_csv("out/runs.csv")["warnings"][0]
    for dead in ("absent.png", "gone.html", "#nowhere", "fig-typo", "nobody"):
        assert dead in told
        assert dead in listed
    assert "here.svg" not in listed
    assert "#part" not in listed
    assert "<td>1.8125</td>" in next(Path("out/runs").glob("*/index.html")).read_text("utf-8")


@pytest.mark.slow
def test_runs_cannot_affect_each_other(project):
    code = """
import os, random, numpy as np, pandas as pd, popsize
from popsize.publishing import Chapter
seen = {"module": hasattr(popsize, "mark"), "variable": "MARK" in os.environ}
draws = {"rows": pd.options.display.max_rows, "numpy": np.random.random(), "python": random.random()}
Chapter("mine", output_dir).save(pd.DataFrame([seen | draws]), "seen")
popsize.mark, os.environ["MARK"], pd.options.display.max_rows = 1, "1", 7
os.chdir("..")
"""
    project.write_notebook(Path("mine.ipynb"), "size = 1", code)
    Path("grid.yml").write_text("notebook: mine.ipynb\ngrid: {size: [1, 2, 3]}")
    assert main([*BATCH, "--jobs", "1"]) == 0
    seen = pd.read_csv("out/results.csv")
    assert seen[["module", "variable", "rows"]].to_numpy().tolist() == [[False, False, 60]] * 3
    assert seen["numpy"].nunique() == seen["python"].nunique() == 3
