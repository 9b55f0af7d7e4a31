"""Files that appear whole or not at all, their checksums, and locks between runs."""

import fcntl
import hashlib
import json
import os
import shutil
import uuid
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

PARTIAL = ".partial"
"""The ending of a file or folder that is still being written. Its name starts with a dot."""

_CONTENTS = "contents.json"


def partial_name(path: Path) -> Path:
    """A hidden name beside ``path`` that no other process uses."""
    return path.with_name(f".{path.name}.{uuid.uuid4().hex[:8]}{PARTIAL}")


def remove(path: Path) -> None:
    """Delete a file or a folder, if it is there. A link is not followed."""
    if path.is_dir() and not path.is_symlink():
        shutil.rmtree(path, ignore_errors=True)
    else:
        with suppress(FileNotFoundError, NotADirectoryError):
            path.unlink()


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yield a name under which to make a file or folder. It becomes ``path`` if all goes well."""
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = partial_name(path)
    try:
        yield partial
        if partial.is_dir():
            (partial / _CONTENTS).write_text(json.dumps(_sizes(partial)))
            remove(path)
        partial.replace(path)
    finally:
        remove(partial)


def is_whole(folder: Path) -> bool:
    """Whether a folder made by ``replacing`` has all its files; clusters purge old ones."""
    try:
        return bool(json.loads((folder / _CONTENTS).read_text()).items() <= _sizes(folder).items())
    except (OSError, ValueError):
        return False


def _sizes(folder: Path) -> dict[str, int]:
    files = (path for path in folder.rglob("*") if path.is_file())
    return {str(path.relative_to(folder)): path.stat().st_size for path in files}


def write_text(path: Path, text: str) -> None:
    with replacing(path) as partial:
        partial.write_text(text, encoding="utf-8", errors="backslashreplace")


def write_json(path: Path, content: Any) -> None:
    """Write strict JSON. NumPy values and paths become plain ones."""
    write_text(path, json.dumps(content, indent=2, allow_nan=False, default=_plain) + "\n")


def _plain(value: Any) -> Any:
    return os.fspath(value) if isinstance(value, os.PathLike) else value.tolist()


def key_of(*parts: Any) -> str:
    """A short name for values that JSON can hold."""
    text = json.dumps(parts, sort_keys=True, default=_plain)
    return hashlib.sha256(text.encode()).hexdigest()[:20]


def content_key(paths: Iterable[Path]) -> str:
    """Follows the bytes of files, whatever their names and dates."""
    digests = []
    for path in paths:
        with path.open("rb") as file:
            digests.append(hashlib.file_digest(file, "sha256").hexdigest())
    return key_of(digests)


@contextmanager
def locked(path: Path, on_wait: Callable[[], None] = lambda: None) -> Iterator[None]:
    """Hold a lock file, which the system releases however the process ends.

    On a file system without locks, such as some Lustre mounts, the block runs unlocked.
    """
    path.parent.mkdir(parents=True, exist_ok=True)
    while True:
        with path.open("a") as file:
            try:
                fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                on_wait()
                fcntl.flock(file, fcntl.LOCK_EX)
            except OSError:
                pass
            if _is_at(file.fileno(), path):  # else its last holder has deleted it
                try:
                    yield
                finally:
                    remove(path)
                return


def _is_at(descriptor: int, path: Path) -> bool:
    try:
        return os.path.samestat(os.fstat(descriptor), path.stat())
    except FileNotFoundError:
        return False
