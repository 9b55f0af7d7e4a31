"""Compiles every kernel for each level of x86-64, into the environment that runs this script.

The kernels run once, to learn their types. They are then compiled without being run, so the
machine that builds need not have the instructions of all levels.
"""

import os
import pickle
import platform
import shutil
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from importlib import import_module
from pathlib import Path

import numpy as np

from bids_mcdpc._prebuilt import FOLDER, LEVELS


def learn_types(file: Path) -> None:
    from bids_mcdpc._jit import EVERY_KERNEL
    from bids_mcdpc.core.settings import Settings
    from bids_mcdpc.pipeline.arrays import fit
    from bids_mcdpc.pipeline.kernels import compile_kernels
    from bids_mcdpc.preproc.resampling import Spline
    from bids_mcdpc.preproc.ringing import unring
    from bids_mcdpc.simulate.protocols import protocol
    from bids_mcdpc.simulate.tissue import paper_crossing
    from bids_mcdpc.tracts.tractometry import compile_walk

    for method in ("default", "published"):
        compile_kernels(Settings(method=method))
    inverted = protocol("inversion")  # which needs kernels of its own, with and without its signs
    for signal in (signed := paper_crossing().signal(inverted), np.abs(signed)):
        fit(signal, inverted, n_bootstraps=2)
    Spline(np.ones((4, 4, 4)), np.eye(4)).at(np.ones((3, 2)))
    unring(np.ones((8, 8, 1)))
    compile_walk()
    used = [(k.__module__, k.__name__, k.entry.signatures) for k in EVERY_KERNEL]
    file.write_bytes(pickle.dumps(used))


def compile_types(file: Path) -> None:
    for module, name, signatures in pickle.loads(file.read_bytes()):
        for signature in signatures:
            getattr(import_module(module), name).entry.compile(signature)


def main() -> None:
    if platform.machine() != "x86_64":
        return
    with tempfile.TemporaryDirectory() as cache:

        def run(step: str, level: str) -> None:
            target = {"NUMBA_CACHE_DIR": cache, "NUMBA_CPU_NAME": level, "NUMBA_CPU_FEATURES": ""}
            command = [sys.executable, __file__, step, f"{cache}/types"]
            subprocess.run(command, env=os.environ | target, check=True)

        first, *others = LEVELS
        run("learn_types", first)
        with ThreadPoolExecutor() as pool:
            list(pool.map(lambda level: run("compile_types", level), others))
        shutil.copytree(Path(cache, "bids-mcdpc", "numba"), FOLDER, dirs_exist_ok=True)
    for path in (FOLDER, *FOLDER.rglob("*")):
        path.chmod(0o755 if path.is_dir() else 0o644)


if __name__ == "__main__":
    if sys.argv[1:]:
        {"learn_types": learn_types, "compile_types": compile_types}[sys.argv[1]](Path(sys.argv[2]))
    else:
        main()
