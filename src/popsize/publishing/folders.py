"""Folders of results, which appear whole or not at all and are trusted only while their seal holds."""

import hashlib
import json
import sys
import uuid
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path

from popsize.paths import write_file

FORMAT = 1
_SEAL = "done.json"


def checksum(path: Path) -> str:
    with path.open("rb") as stream:
        return hashlib.file_digest(stream, "sha256").hexdigest()


def digest(*parts: object) -> str:
    return hashlib.sha256(json.dumps(parts, default=str).encode()).hexdigest()


def listing(folder: Path, prefix: str = "") -> dict[str, Path]:
    """The files under a folder by relative name, less hidden ones and Python's caches."""
    named = {path.relative_to(folder).as_posix(): path for path in folder.rglob("*") if path.is_file()}
    return {
        prefix + name: named[name]
        for name in sorted(named)
        if not any(part.startswith((".", "__pycache__")) for part in name.split("/"))
    }


def checksums(paths: Mapping[str, Path]) -> dict[str, str]:
    return {name: checksum(path) for name, path in paths.items()}


def copy(paths: Mapping[str, Path], folder: Path) -> None:
    for name, path in paths.items():
        write_file(folder / name, path.read_bytes())


def seal(folder: Path, key: str) -> None:
    """Mark a folder as the finished product of the inputs that `key` sums up."""
    record = {"version": FORMAT, "key": key, "files": checksums(listing(folder))}
    write_file(folder / _SEAL, json.dumps(record, indent=1))


def is_sealed(folder: Path, key: str) -> bool:
    """Whether the folder was finished for this key, and each of its files is still as it was."""
    try:
        record = json.loads((folder / _SEAL).read_bytes())
        found = {name: checksum(folder / name) for name in record["files"]}
        return record == {"version": FORMAT, "key": key, "files": found}
    except (OSError, ValueError, KeyError, TypeError):
        return False


@contextmanager
def replacing(folder: Path, scratch: Path) -> Iterator[Path]:
    """A new folder under `scratch`, which takes the place of `folder` if the block ends well."""
    draft = scratch / uuid.uuid4().hex
    draft.mkdir(parents=True)
    yield draft
    folder.parent.mkdir(parents=True, exist_ok=True)
    if folder.exists():
        folder.rename(scratch / uuid.uuid4().hex)
    draft.rename(folder)


def set_aside(path: Path, folder: Path, checksum: str) -> None:
    """Keep in `folder`, under a name of its own, a result that somebody has changed."""
    kept = path.rename(folder / f"{path.name}.edited-{checksum[:8]}")
    print(f"{path.name} was changed after popsize wrote it, and is kept as {kept}", file=sys.stderr)
