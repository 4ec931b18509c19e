"""Running a notebook over a grid, on this machine's cores or on a Dask cluster."""

# mypy: allow-untyped-calls
import queue
import time
from collections.abc import Iterator, Mapping
from concurrent.futures import CancelledError, Executor, Future
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

import joblib

from popsize import display
from popsize.errors import InputError, PopsizeError, some
from popsize.paths import write_file
from popsize.progress import progress
from popsize.publishing import execution, folders, inputs, kernels, provenance
from popsize.publishing.grid import Run, read_grid
from popsize.publishing.news import tell
from popsize.publishing.notebook import Notebook
from popsize.publishing.overview import FAULTS, OVERVIEW, Overview
from popsize.publishing.single import render_run
from popsize.publishing.workspace import Workspace

_SECONDS_FOR_FILES_TO_SHOW = 10  # a network drive keeps its view of a folder for a while


@dataclass(frozen=True)
class _Batch:
    """What all runs share, and a worker on another machine must find the same."""

    notebook: Notebook
    out: Path
    scratch: Path
    cwd: Path
    library: str


@dataclass(frozen=True)
class _Task:
    """One run, with the digest of all that it depends on, and the checksums of the files that it names."""

    batch: _Batch
    run: Run
    key: str
    files: Mapping[Path, str]

    @property
    def folder(self) -> Path:
        return self.batch.out / "runs" / self.run.name

    def is_done(self) -> bool:
        return folders.is_sealed(self.folder, self.key)


def run_batch(grid: Path, out: str | Path, jobs: int | None = None, scheduler: str | None = None) -> Path:
    """Do the runs that are unfinished or changed, combine all results, and return the index page.

    A failed run is reported, by a PopsizeError, only when the others are done and combined.
    """
    notebook, runs = read_grid(grid)
    space = Workspace(out, "batch")
    tasks = _plan(grid, notebook, runs, space)
    with space:
        to_do = [task for task in tasks if not task.is_done()]
        overview = Overview(notebook, runs, space, waiting={task.run.name for task in to_do})
        tell(f"{notebook.name}: {len(runs)} runs, {len(runs) - len(to_do)} of them up to date")
        overview.write()  # at once, since the last one may show runs that are now stale
        cores = jobs or joblib.cpu_count()
        with _cluster(scheduler) if scheduler else kernels.threads(cores, notebook.imports) as pool:
            try:
                for task, error in progress(_outcomes(pool, to_do, overview), "Runs", len(to_do)):
                    _record(task, error, overview)
            finally:
                overview.write()
    index, failed = space.out / "index.html", sorted(overview.errors)
    if failed:
        raise PopsizeError(f"{len(failed)} of {len(runs)} runs failed: {some(failed)}. See {index}.")
    return index


def _plan(grid: Path, notebook: Notebook, runs: list[Run], space: Workspace) -> list[_Task]:
    """A task for each run, once it is sure that none of the user's files is in the way."""
    named = [list(inputs.of_run(notebook, run.parameters).values()) for run in runs]
    outputs = [*OVERVIEW, *(name for name in notebook.outputs if name.startswith("results/"))]
    space.guard(outputs, {path for paths in named for path in paths})
    keys = inputs.Keys(provenance.library(), {grid.resolve(), space.out / "runs", *space.written()})
    batch = _Batch(notebook, space.out, space.scratch, Path.cwd(), keys.library)
    return [
        _Task(
            batch,
            run,
            keys.key(notebook, run.parameters, {}),
            {path.resolve(): keys.checksum(path) for path in paths if path.is_file()},
        )
        for run, paths in zip(runs, named, strict=True)
    ]


def _do(task: _Task) -> None:
    """One run, possibly on another machine. Its folder appears whole or not at all."""
    batch, run = task.batch, task.run
    if not (batch.scratch.is_dir() and batch.cwd.is_dir()):
        raise PopsizeError(
            f"This worker cannot see {batch.out} or {batch.cwd}. Share both under the same paths."
        )
    found = {path: folders.checksum(path) for path in task.files if path.is_file()}
    if provenance.library() != batch.library or found != task.files:
        raise PopsizeError(
            "The code, data, packages or input files are not those that the batch started with. "
            "Make them the same on every worker, and start the batch again."
        )
    if task.is_done():
        return  # Dask repeats even the finished tasks of a worker that it lost
    with folders.replacing(task.folder, batch.scratch) as draft:
        execution.execute(batch.notebook, run.parameters, draft, run.name, batch.cwd)
        changed = "; ".join(f"{name} = {value}" for name, value in run.parameters.items()) or "none"
        closing = f"**Parameters that this run changed:** {display.text(changed)}."
        if faults := render_run(batch.notebook, draft, batch.cwd, closing):
            write_file(draft / FAULTS, "\n".join(faults) + "\n")
        folders.seal(draft, task.key)
        folders.rescue(task.folder, draft)


def _outcomes(
    pool: Executor, tasks: list[_Task], overview: Overview
) -> Iterator[tuple[_Task, BaseException | None]]:
    """Each task as it ends, with its error if it has one. In between, the overview is kept up to date."""
    ended: queue.SimpleQueue[Future[None]] = queue.SimpleQueue()
    futures = {pool.submit(_do, task): task for task in tasks}
    for future in futures:
        future.add_done_callback(ended.put)
    while futures:
        overview.write_if_due()
        with suppress(queue.Empty):
            future = ended.get(timeout=0.5)
            yield futures.pop(future), CancelledError() if future.cancelled() else future.exception()


def _record(task: _Task, error: BaseException | None, overview: Overview) -> None:
    """Enter a run's outcome in the overview, and tell of what went wrong."""
    name = task.run.name
    if error is None and not _comes_into_view(task):
        error = PopsizeError(
            f"A worker finished this run, but its files cannot be seen in {task.folder}. "
            "Share the output folder under the same path."
        )
    if error is None:
        for fault in overview.finish(name):
            tell(f"{name}: warning: {fault}")
        return
    tell(f"{name}: FAILED: {_message(error, name).splitlines()[0]}")
    saved = error.args[1] if isinstance(error, execution.CellError) else _message(error, name)
    with folders.replacing(task.folder, task.batch.scratch) as draft:
        write_file(draft / "error.txt", saved + "\n")
        folders.seal(draft, "failed")
        folders.rescue(task.folder, draft)
    overview.fail(name, saved.splitlines()[0])


def _message(error: BaseException, run: str) -> str:
    return str(error).removeprefix(f"{run}: ") or type(error).__name__


def _comes_into_view(task: _Task) -> bool:
    ended = time.monotonic()
    while not task.is_done():
        if time.monotonic() > ended + _SECONDS_FOR_FILES_TO_SHOW:
            return False
        time.sleep(0.5)
    return True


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
