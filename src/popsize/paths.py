"""Where the compendium's own files are, and the one way in which popsize replaces a file."""

import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path


def compendium() -> Path:
    """The folder that holds `_quarto.yml`, `notebooks/` and `data/`: inside a wheel, or the checkout."""
    package = Path(__file__).resolve().parent
    bundled = package / "compendium"
    return bundled if bundled.is_dir() else package.parents[1]


@contextmanager
def replacing_file(path: Path) -> Iterator[Path]:
    """An empty file to write to, which takes the place of `path` in one step if the block ends well.

    It is private while it is written, and then gets the mode and the group of the file that it replaces, so
    what was private is never readable by others. A symbolic link is followed, and stays.
    """
    path = path.resolve()
    path.parent.mkdir(parents=True, exist_ok=True)
    old = path.stat() if path.exists() else None
    draft = path.with_name(f".{uuid.uuid4().hex}.partial")
    try:
        draft.touch(0o600 if old else 0o666)
        yield draft
        if old:
            with suppress(AttributeError, PermissionError):  # Windows, or a group that is not the user's
                os.chown(draft, -1, old.st_gid)
            other_group = draft.stat().st_gid != old.st_gid
            draft.chmod(old.st_mode & (0o707 if other_group else 0o777))
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


def write_file(path: Path, content: bytes | str) -> None:
    """Replace a file as `replacing_file` does. A file that has this content already is left alone."""
    data = content.encode() if isinstance(content, str) else content
    if not (path.is_file() and path.stat().st_size == len(data) and path.read_bytes() == data):
        with replacing_file(path) as draft:
            draft.write_bytes(data)
