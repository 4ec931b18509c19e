"""Kernels that start in a moment, because they are forked from a process that has done the imports.

That process never runs a notebook's code, so each kernel begins in the same state and has its own memory:
one run can no more affect the next than if each had started Python anew. Only Linux forks safely.
"""

import gc
import json
import os
import signal
import socket
import subprocess
import sys
import threading
import time
from collections.abc import Iterable, Mapping
from contextlib import suppress
from importlib import import_module
from typing import Any

# One BLAS thread: the runs share the cores, and sums do not depend on how many there are.
KERNEL_ENVIRONMENT = dict.fromkeys(["OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"], "1")
_SAFE_TO_FORK = {"matplotlib", "numpy", "pandas", "popsize", "scipy", "statsmodels"}  # they start no thread
_KERNEL = ["ipykernel.kernelapp", "ipykernel.debugger", "IPython.core.completerlib"]
_LOADED_BY_POPSIZE = [
    "popsize.estimation",
    "popsize.reading.table",
    "popsize.plots",
    "matplotlib.backends.backend_agg",
]


class Forked:
    """A forked kernel, with as much of `subprocess.Popen` as Jupyter uses."""

    stdin = stdout = stderr = None

    def __init__(self, pid: int, server: subprocess.Popen[bytes]) -> None:
        self.pid, self._server = pid, server

    def poll(self) -> int | None:
        try:
            os.kill(self.pid, 0)
        except ProcessLookupError:
            return 0
        return self._server.poll()  # a kernel ends with its server

    def wait(self) -> int:
        return 0

    def send_signal(self, number: int) -> None:
        with suppress(ProcessLookupError):
            os.killpg(self.pid, number)
        deadline = time.monotonic() + 0.1  # Jupyter would sleep this long if it found the kernel still there
        while number == signal.SIGKILL and self.poll() is None and time.monotonic() < deadline:
            time.sleep(0.002)


class ForkServer:
    """The process that kernels are forked from. It imports those of `modules` that are safe to fork."""

    def __init__(self, modules: Iterable[str]) -> None:
        wanted = [name for name in modules if name.partition(".")[0] in _SAFE_TO_FORK]
        if any(name.startswith("popsize") for name in wanted):
            wanted += _LOADED_BY_POPSIZE
        ours, theirs = socket.socketpair()
        with ours, theirs:
            self._channel = ours.makefile("rw", encoding="utf-8")
            self._process = subprocess.Popen(
                [sys.executable, "-P", "-m", __name__, *_KERNEL, *wanted],
                stdin=theirs.fileno(),
                env=os.environ | KERNEL_ENVIRONMENT,
                start_new_session=True,
            )
        self._lock = threading.Lock()

    def fork(self, arguments: list[str], cwd: str, environment: Mapping[str, str]) -> Forked:
        """Start a kernel. An OSError means that the server is gone."""
        with self._lock:
            print(json.dumps([arguments, cwd, dict(environment)]), file=self._channel, flush=True)
            if not (pid := self._channel.readline()):
                raise ConnectionError("The fork server has stopped.")
        return Forked(int(pid), self._process)

    def close(self) -> None:
        self._process.kill()
        self._process.wait()
        with suppress(OSError):
            self._channel.close()


def _serve(modules: list[str]) -> Any:
    """Fork at each request until popsize ends. Only a child returns, with its request."""
    # A kernel ends with this process. It would also have chosen this backend before any notebook's imports.
    os.environ["JPY_PARENT_PID"] = str(os.getpid())
    os.environ.setdefault("MPLBACKEND", "module://matplotlib_inline.backend_inline")
    os.environ["PYDEVD_DISABLE_FILE_VALIDATION"] = "1"  # a warning of the debugger, which no run uses
    sys.modules["rfc3987_syntax"] = None  # type: ignore[assignment]  # as in `cli.main`
    for name in modules:
        with suppress(Exception):  # the name of a function, or a fault that the notebook will report
            import_module(name)
    gc.freeze()
    signal.signal(signal.SIGCHLD, signal.SIG_IGN)  # so that a kernel that ends leaves no zombie
    with suppress(ConnectionError):
        for request in sys.stdin:
            if not (pid := os.fork()):
                return json.loads(request)
            os.write(sys.stdin.fileno(), b"%d\n" % pid)
    os._exit(0)


def _become_kernel(arguments: list[str], cwd: str, environment: dict[str, str]) -> None:
    os.setsid()
    signal.signal(signal.SIGCHLD, signal.SIG_DFL)
    os.dup2(os.open(os.devnull, os.O_RDONLY), sys.stdin.fileno())
    os.chdir(cwd)
    os.environ.update(environment)
    if random := sys.modules.get("numpy.random"):
        random.seed()  # or else all runs that set no seed would draw the same numbers
    sys.argv[1:] = arguments
    import_module("ipykernel.kernelapp").launch_new_instance()


if __name__ == "__main__":
    _become_kernel(*_serve(sys.argv[1:]))
