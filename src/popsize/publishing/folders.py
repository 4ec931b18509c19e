"""Folders of results, which appear whole or not at all and are trusted only while their seal holds."""

import hashlib
import json
import shutil
import uuid
from collections.abc import Collection, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from popsize.paths import replacing_file, write_file
from popsize.publishing.news import tell

FORMAT = 1
_SEAL = "done.json"


def checksum(path: Path) -> str:
    with path.open("rb") as stream:
        return hashlib.file_digest(stream, "sha256").hexdigest()


def digest(*parts: object) -> str:
    return hashlib.sha256(json.dumps(parts, default=str).encode()).hexdigest()


def walk(folder: Path, without: Collection[Path] = (), prefix: str = "") -> Iterator[tuple[str, Path]]:
    """The files under a folder with their relative names, less hidden ones and Python's caches."""
    with suppress(FileNotFoundError, PermissionError):
        for path in sorted(folder.iterdir()):
            if path.name.startswith((".", "__pycache__")) or path in without:
                continue
            if path.is_file():
                yield prefix + path.name, path
            elif path.is_dir() and not folder.resolve().is_relative_to(path.resolve()):  # a link upwards
                yield from walk(path, without, f"{prefix}{path.name}/")


def listing(folder: Path, prefix: str = "") -> dict[str, Path]:
    return dict(sorted(walk(folder, prefix=prefix)))


def checksums(paths: Mapping[str, Path]) -> dict[str, str]:
    return {name: checksum(path) for name, path in paths.items()}


def copy(paths: Mapping[str, Path], folder: Path) -> None:
    """Copy the files that differ. None is replaced until all are written, so a full disk changes nothing."""
    with ExitStack() as all_written:
        for name, path in paths.items():
            target, content = folder / name, path.read_bytes()
            if not (target.is_file() and target.read_bytes() == content):
                all_written.enter_context(replacing_file(target)).write_bytes(content)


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


def sealed_files(folder: Path) -> dict[str, str]:
    """The names and checksums of the files that a folder was sealed with."""
    try:
        return dict(json.loads((folder / _SEAL).read_bytes())["files"])
    except (OSError, ValueError, KeyError, TypeError):
        return {}


def rescue(folder: Path, draft: Path) -> None:
    """Copy to the `draft` that will replace a sealed folder whatever somebody added to it or changed."""
    ours = sealed_files(folder)
    for name, path in listing(folder).items():
        if name in (_SEAL, "error.txt") or checksum(path) == ours.get(name):
            continue
        (draft / name).parent.mkdir(parents=True, exist_ok=True)
        if name in ours or (draft / name).exists():
            set_aside(path, (draft / name).parent)
        else:
            shutil.copy2(path, draft / name)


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


def set_aside(path: Path, folder: Path) -> None:
    """Keep in `folder`, under a name of its own, a result that somebody has changed."""
    kept = shutil.copy2(path, folder / f"{path.name}.edited-{checksum(path)[:8]}")
    tell(f"{path} was changed after popsize wrote it. It is kept as {Path(kept).name}")
