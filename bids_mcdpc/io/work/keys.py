"""Cache keys: a result is stored under a name made from all that it depends on."""

import hashlib
import json
from collections.abc import Iterable
from dataclasses import replace
from functools import cache
from importlib.metadata import version
from pathlib import Path
from typing import Any

from bids_mcdpc.io.bids.scan import PlayedFiles, Scan


def key_of(*parts: Any) -> str:
    """A short name for values that JSON can hold."""
    return hashlib.sha256(json.dumps(parts, sort_keys=True).encode()).hexdigest()[:20]


def content_key(paths: Iterable[Path]) -> str:
    """Follows the bytes of files, whatever their names and dates."""
    digests = []
    for path in paths:
        with path.open("rb") as file:
            digests.append(hashlib.file_digest(file, "sha256").hexdigest())
    return key_of(digests)


@cache
def code_key() -> str:
    """Follows the source of this package, and the versions of the libraries that compute."""
    package = Path(__file__).parents[2]
    sources = sorted(package.rglob("*.py"))
    return key_of(content_key(sources), [version(name) for name in ("numpy", "scipy", "numba")])


def scan_key(scan: Scan, ignore: Iterable[str]) -> str:
    """Follows all on which a prepared scan depends. The mask and the maps are not among that."""
    series = [*scan.series, *scan.fieldmaps]
    images = [path for one in series for path in (one.path, one.phase) if path]
    bare = replace(scan, mask=None, calibration=PlayedFiles(), warnings=(), sources=(), skipped=())
    described = bare.to_json()
    skipped = [] if scan.preprocessed else sorted(ignore)
    return key_of(code_key(), content_key(images), described, skipped)
