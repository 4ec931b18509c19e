"""Running a notebook with papermill, in a kernel of this environment whatever else Jupyter knows."""

# mypy: allow-untyped-calls
import logging
import os
import re
import signal
import sys
import tempfile
import threading
import time
from collections.abc import Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import nbformat
import papermill
from jupyter_client.kernelspec import KernelSpec
from jupyter_client.manager import AsyncKernelManager
from jupyter_core.utils import run_sync

from popsize.errors import InputError, NoEstimateError, PopsizeError
from popsize.paths import write_file
from popsize.publishing.notebook import Notebook

EXECUTED = "notebook.ipynb"
_SECONDS_BETWEEN_NEWS = 10
_ANSI = re.compile(r"\x1b\[[0-9;]*[A-Za-z]")
_running: set[AsyncKernelManager] = set()
logging.getLogger("papermill").addHandler(logging.NullHandler())


def tell(news: str) -> None:
    sys.stderr.write(f"{news}\n")
    sys.stderr.flush()


class _Progress:
    """Now and then tells which cell runs, and the last thing that it wrote to stderr (a progress bar)."""

    def __init__(self, label: str, cells: int) -> None:
        self.label, self.cells, self.cell, self.told = label, cells, 0, time.monotonic()

    def start_cell(self, cell: Any, cell_index: int) -> None:
        self.cell += "injected-parameters" not in cell.metadata.tags
        self.write("")

    def write(self, written: str) -> None:
        if time.monotonic() - self.told >= _SECONDS_BETWEEN_NEWS:
            self.told = time.monotonic()
            last = "".join(_ANSI.sub("", written).strip().splitlines()[-1:])
            tell(f"  {self.label}: cell {self.cell} of {self.cells}  {last}".rstrip())

    def flush(self) -> None:
        """Papermill takes this object for a file."""


def execute(notebook: Notebook, parameters: Mapping[str, Any], folder: Path, label: str, cwd: Path) -> None:
    """Run a notebook in `cwd`. Its results, figures and executed copy go to `folder`."""
    progress = _Progress(label, len(notebook.content.cells))
    output = {"output_dir": str(folder)} if "output_dir" in notebook.defaults else {}
    try:
        with _kernel() as kernel:
            executed = papermill.execute_notebook(
                notebook.content,
                None,
                {**parameters, **output},
                kernel_name="python3",
                language="python",
                progress_bar=False,
                start_timeout=300,
                stderr_file=progress,
                on_cell_start=progress.start_cell,
                resources={"metadata": {"path": str(cwd)}},
                km=kernel,
            )
    except papermill.PapermillExecutionError as error:
        for kind in (InputError, NoEstimateError):
            if error.ename == kind.__name__:
                raise kind(f"{label}: {error.evalue}") from None
        trace = _ANSI.sub("", "\n".join(error.traceback[1:]))
        where = f"{notebook.name}.ipynb failed in cell {progress.cell}"
        raise PopsizeError(f"{where} with {error.ename}: {error.evalue}\n\n{trace}") from None
    except RuntimeError as error:
        where = f"{notebook.name}.ipynb stopped in cell {progress.cell}"
        raise PopsizeError(f"{where}: {error}. It was killed, or it ran out of memory.") from None
    if any(cell.metadata.papermill.exception for cell in executed.cells):  # papermill lets exit() pass
        raise PopsizeError(f"{notebook.name}.ipynb exited in cell {progress.cell}, before its end.")
    write_file(folder / EXECUTED, nbformat.writes(_portable(executed)))


@contextmanager
def threads(count: int) -> Iterator[ThreadPoolExecutor]:
    """Threads to `execute` in. An error, Ctrl-C or SIGTERM kills their kernels and the kernels' workers."""
    pool, in_main = ThreadPoolExecutor(count), threading.current_thread() is threading.main_thread()
    handler = signal.signal(signal.SIGTERM, signal.default_int_handler) if in_main else None
    try:
        yield pool
    finally:
        pool.shutdown(wait=False, cancel_futures=True)
        while _running:
            for kernel in list(_running):
                with suppress(AttributeError, OSError, TypeError):  # not started yet, or gone already
                    pid = kernel.provisioner.process.pid  # type: ignore[union-attr]
                    os.killpg(pid, signal.SIGKILL) if os.name == "posix" else os.kill(pid, signal.SIGTERM)
            time.sleep(0.1)
        pool.shutdown()
        if handler is not None:
            signal.signal(signal.SIGTERM, handler)


class _Kernel(AsyncKernelManager):
    @property
    def kernel_spec(self) -> KernelSpec:
        # One BLAS thread: the runs share the cores, and sums do not depend on how many there are.
        env = dict.fromkeys(["OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"], "1")
        env |= {"IPYTHONDIR": str(Path(self.connection_file).parent), "TQDM_MININTERVAL": "1"}
        command = [sys.executable, "-P", "-m", "ipykernel_launcher", "-f", "{connection_file}"]
        return KernelSpec(argv=[*command, "--log-level=ERROR"], language="python", env=env)

    def client(self, **options: Any) -> Any:
        self.last_client = super().client(**options)
        return self.last_client


@contextmanager
def _kernel() -> Iterator[_Kernel]:
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as private:
        kernel = _Kernel(connection_file=str(Path(private, "kernel.json")))
        if os.name == "posix" and len(private) < 90:  # a socket's path is short; parallel ports can clash
            kernel.transport, kernel.ip = "ipc", str(Path(private, "ipc"))
        _running.add(kernel)
        try:
            yield kernel
        finally:
            _running.discard(kernel)
            if hasattr(kernel, "last_client"):
                kernel.last_client.stop_channels()
            if kernel.has_kernel:
                run_sync(kernel.shutdown_kernel)(now=True)


def _portable(executed: Any) -> Any:
    """The executed notebook without its scratch folder, timings and progress bars."""
    executed.metadata.papermill = {"parameters": executed.metadata.papermill.get("parameters", {})}
    executed.metadata.papermill["parameters"].pop("output_dir", None)
    for cell in executed.cells:
        for key in ("papermill", "execution"):
            cell.metadata.pop(key, None)
        if "injected-parameters" in cell.metadata.tags:
            cell.source = re.sub(r"(?m)^output_dir = (\(\n.*\n\)|.*)\n?", "", cell.source)
        if cell.cell_type == "code":
            cell.outputs = [out for out in cell.outputs if "\r" not in out.get("text", "")]
    return executed
