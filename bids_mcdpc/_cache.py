"""Finds a writable folder for caches, also in a read-only image with no home."""

import atexit
import os
import shutil
import tempfile
from functools import cache
from pathlib import Path


def _usable(folder: Path, private: bool) -> bool:
    try:
        folder.mkdir(mode=0o700 if private else 0o777, parents=True, exist_ok=True)
        # Cached code is executed, so in a shared place it must not be another user's.
        if private and hasattr(os, "getuid") and folder.lstat().st_uid != os.getuid():
            return False
        with tempfile.TemporaryFile(dir=folder) as file:
            file.write(bytes(8192))  # an empty file fits even in a full quota
    except OSError:
        return False
    return True


@cache
def cache_root() -> Path:
    """The first writable of NUMBA_CACHE_DIR, XDG_CACHE_HOME, ~/.cache and the temporary folders."""
    home = os.environ.get("HOME")
    bases = [os.environ.get("NUMBA_CACHE_DIR"), os.environ.get("XDG_CACHE_HOME")]
    for base in [*bases, home and os.path.isdir(home) and os.path.join(home, ".cache")]:
        if base and _usable(folder := Path(base, "bids-mcdpc"), private=False):
            return folder
    user = os.getuid() if hasattr(os, "getuid") else "user"
    for base in (os.environ.get("TMPDIR"), "/tmp", "/var/tmp", "/dev/shm"):
        folder = Path(base or "", f"bids-mcdpc-{user}")
        if base and os.path.isdir(base) and _usable(folder, private=True):
            return folder
    folder = Path(tempfile.mkdtemp(prefix="bids-mcdpc-"))
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    return folder
