"""Running a notebook over a grid, on this machine's cores or on a Dask cluster."""

# mypy: allow-untyped-calls
import json
from collections.abc import Iterator, Mapping
from concurrent.futures import Executor, as_completed
from contextlib import contextmanager
from pathlib import Path

import joblib
import pandas as pd

from popsize import display
from popsize.errors import InputError, PopsizeError, some
from popsize.paths import write_file
from popsize.publishing import execution, files, folders, provenance, rendering
from popsize.publishing.execution import tell
from popsize.publishing.grid import Run, read_grid
from popsize.publishing.notebook import Notebook, named_files
from popsize.publishing.single import render_run
from popsize.publishing.workspace import Workspace


def run_batch(grid: Path, out: str | Path, jobs: int | None = None, scheduler: str | None = None) -> Path:
    """Do the runs that are unfinished or changed, combine all results, and return the index page.

    A failed run is reported, by a PopsizeError, only when the others are done and combined.
    """
    notebook, runs = read_grid(grid)
    library = provenance.library()
    keys = {run.name: notebook.key(run.parameters, library, {}) for run in runs}
    errors: dict[str, str] = {}
    names = ["index.html", "results.csv", "runs.csv", *(name for name in notebook.outputs if ".csv" in name)]
    inputs = named_files([run.parameters for run in runs]).values()
    with Workspace(out, "batch").guard(names, inputs) as space:
        to_do = [run for run in runs if not folders.is_sealed(space.out / "runs" / run.name, keys[run.name])]
        tell(f"{notebook.name}: {len(runs)} runs, {len(runs) - len(to_do)} of them up to date")
        with _cluster(scheduler) if scheduler else execution.threads(jobs or joblib.cpu_count()) as pool:
            shared = (space.out, space.scratch, Path.cwd(), library)
            futures = {pool.submit(_do, notebook, run, keys[run.name], *shared): run.name for run in to_do}
            for count, future in enumerate(as_completed(futures), 1):
                name = futures[future]
                try:
                    future.result()
                except Exception as error:
                    errors[name] = str(error).removeprefix(f"{name}: ") or type(error).__name__
                    with folders.replacing(space.out / "runs" / name, space.scratch) as draft:
                        write_file(draft / "error.txt", errors[name] + "\n")
                outcome = f"FAILED: {errors[name].splitlines()[0]}" if name in errors else "done"
                tell(f"[{count}/{len(to_do)}] {name}: {outcome}")
        space.deliver(_summarise(notebook, runs, errors, space))
    index = space.out / "index.html"
    if errors:
        raise PopsizeError(f"{len(errors)} of {len(runs)} runs failed: {some(sorted(errors))}. See {index}.")
    return index


def _do(notebook: Notebook, run: Run, key: str, out: Path, scratch: Path, cwd: Path, library: str) -> None:
    """One run, possibly on another machine. Its folder appears whole or not at all."""
    if not (scratch.is_dir() and cwd.is_dir()):
        raise PopsizeError(f"This worker cannot see {out} or {cwd}. Share both under the same paths.")
    if provenance.library() != library or notebook.key(run.parameters, library, {}) != key:
        raise PopsizeError(
            "The code, data, packages or input files are not those that the batch started with. "
            "Make them the same on every worker, and start the batch again."
        )
    if folders.is_sealed(out / "runs" / run.name, key):
        return  # Dask repeats even the finished tasks of a worker that it lost
    with folders.replacing(out / "runs" / run.name, scratch) as draft:
        execution.execute(notebook, run.parameters, draft, run.name, cwd)
        changed = "; ".join(f"{name} = {value}" for name, value in run.parameters.items()) or "none"
        render_run(draft, f"**Parameters that this run changed:** {display.text(changed)}.")
        folders.seal(draft, key)


@contextmanager
def _cluster(address: str) -> Iterator[Executor]:
    try:
        from distributed import Client
    except ImportError:
        raise InputError("--scheduler needs Dask. Install popsize with its extra 'dask'.") from None
    try:
        client = Client(address, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"No Dask scheduler answers at {address}: {error}") from None
    with client:
        tell(f"The scheduler has {len(client.nthreads())} workers; runs wait there until one is free")
        yield client.get_executor(pure=False)


def _summarise(
    notebook: Notebook, runs: list[Run], errors: Mapping[str, str], space: Workspace
) -> dict[str, Path]:
    """The combined tables and the index page. Cells pass through as text, so that no digit changes."""
    folder, rows, statuses = space.scratch / "summary", list[list[str]](), []
    tables: dict[str, list[pd.DataFrame]] = {}
    for run in runs:
        point = {
            name: value if isinstance(value, str) else json.dumps(value) for name, value in run.point.items()
        }
        labels = {"batch_run": run.name} | {f"batch_{name}": value for name, value in point.items()}
        error = errors.get(run.name, "").split("\n")[0]
        statuses.append(labels | {"status": "failed" if error else "done", "error": error})
        link = f"runs/{run.name}/{'error.txt' if error else 'index.html'}"
        outcome = f"**failed**: {display.text(error)}" if error else "done"
        rows.append([f"[Run {len(rows) + 1}]({link})", *map(display.text, point.values()), outcome])
        for name, path in folders.listing(space.out / "runs" / run.name / "results").items():
            if name.endswith(".csv") and path.read_bytes().strip():
                frame = files.read_csv(path, dtype=str)
                front = pd.DataFrame(labels | {"batch_table": name.removesuffix(".csv")}, index=frame.index)
                frame = frame.rename(columns={column: f"{column}_result" for column in front.columns})
                tables.setdefault(name, []).append(pd.concat([front, frame], axis=1))
    stacked = {name: pd.concat(frames) for name, frames in sorted(tables.items())}
    for name, frame in stacked.items():
        files.write_csv(folder / "results" / name, frame.drop(columns="batch_table"))
    files.write_csv(
        folder / "results.csv", pd.concat(stacked.values() or [pd.DataFrame(columns=["batch_run"])])
    )
    files.write_csv(folder / "runs.csv", pd.DataFrame(statuses))
    heading = ["Report", *map(display.text, runs[0].point), "Status"]
    lines = [
        f"# Batch of {display.text(notebook.name)}\n",
        f"{len(runs) - len(errors)} of {len(runs)} runs are done.\n\n## Runs\n",
        *(f"| {' | '.join(row)} |" for row in [heading, [":--"] * len(heading), *rows]),
        "\n## Tables\n\n- [results.csv](results.csv): every table of every finished run",
        "- [runs.csv](runs.csv): the status of each run",
        *(f"- [{display.text(name)}](<results/{name}>), over all finished runs" for name in stacked),
    ]
    rendering.single_page("\n".join(lines), folder)
    return folders.listing(folder)
