"""Progress on standard error: a bar in a terminal or notebook, and now and then a line in a log."""

import sys
import time
from collections.abc import Callable, Iterable, Iterator, Sized
from contextvars import ContextVar
from typing import TypeVar

Item = TypeVar("Item")

_SECONDS_OF_SILENCE = 2.0
_SECONDS_BETWEEN_BARS = 0.5
_SECONDS_BETWEEN_LINES = 10.0
_BAR = "{desc}: {percentage:3.0f}% |{bar:20}| {n:,}/{total:,}, {remaining} left"
_LINE = "{desc}: {n:,} of {total:,} after {elapsed}, about {remaining} left"
_WITHOUT_TOTAL = "{desc}: {n:,} after {elapsed}"

_in_outer_loop = ContextVar("in_outer_loop", default=False)


def progress(
    items: Iterable[Item],
    label: str,
    total: int | Callable[[], int] | None = None,
    size: Callable[[Item], int] = lambda _: 1,
) -> Iterator[Item]:
    """Yield the items, and once that has taken a few seconds, show how far it is and the time left.

    Short work prints nothing. Of nested loops only the outermost shows, and worker processes are silent.

    Parameters
    ----------
    items
        The pieces of work.
    label
        What the work is called, such as "Bootstrap".
    total
        The amount of work, by default `len(items)`. A function gives the latest guess at it.
    size
        The amount of work in an item, where that is not 1.

    Returns
    -------
    iterator
        The same items.

    Examples
    --------
    >>> sum(progress(range(5), "Adding"))
    10
    """
    if _in_outer_loop.get() or _in_worker():
        yield from items
        return
    if total is None and isinstance(items, Sized):
        total = len(items)
    as_bar = sys.stderr.isatty() or "ipykernel" in sys.modules
    started, done, width = time.monotonic(), 0, 0
    due = started + _SECONDS_OF_SILENCE
    _in_outer_loop.set(True)
    try:
        for item in items:
            yield item
            done += size(item)
            if (now := time.monotonic()) < due:
                continue
            expected = total() if callable(total) else total
            if done == expected:  # the work is over, so there is nothing to wait for
                continue
            news = _describe(label, done, expected, now - started, as_bar)
            if as_bar:
                width = max(width, len(news))
                print(f"\r{news:{width}}", end="", file=sys.stderr, flush=True)
            else:
                print(news, file=sys.stderr, flush=True)
            due = now + (_SECONDS_BETWEEN_BARS if as_bar else _SECONDS_BETWEEN_LINES)
    finally:
        _in_outer_loop.set(False)
        if width:
            print(f"\r{'':{width}}\r", end="", file=sys.stderr, flush=True)


def progress_in_blocks(blocks: list[slice], label: str) -> Iterator[slice]:
    """`progress` over consecutive slices. It counts what they hold, since blocks mean nothing to a user."""
    total = blocks[-1].stop if blocks else 0
    return progress(blocks, label, total, size=lambda block: block.stop - block.start)


def _in_worker() -> bool:
    processes = sys.modules.get("multiprocessing")
    return processes is not None and processes.parent_process() is not None


def _describe(label: str, done: int, total: int | None, seconds: float, as_bar: bool) -> str:
    from tqdm import tqdm  # here, so that short work does not wait for it

    layout = _WITHOUT_TOTAL if not total else _BAR if as_bar else _LINE
    return tqdm.format_meter(done, total and max(total, done), seconds, prefix=label, bar_format=layout)
