"""The CPU time and memory of bids-mcdpc-bundles against tcksample -precise, on the same files.

python -m benchmarks.bundles [--streamlines 100000 1000000] [--output-dir DIR] [--release DIR]

MRtrix tracks through the fibre ODFs of a fitted head, which is simulated unless an output folder
is given. Larger tractograms repeat those streamlines, shifted. Each command is timed whole, from
its start to its last file, in turn with the others. --release also times the package in that
folder, and compares the values.
"""

import argparse
import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import nibabel as nib
import numpy as np

from benchmarks.tables import print_header, print_row
from bids_mcdpc.derivatives.result import SavedFit, choose_scan
from bids_mcdpc.io.text import number, read_tsv

TRACKED = 20_000


def run(*words: object, package: Path | None = None) -> np.ndarray:
    """The command's CPU time in s, and its peak memory in GB."""
    environment = os.environ | ({"PYTHONPATH": str(package)} if package else {})
    child = subprocess.Popen(list(map(str, words)), env=environment, stdout=subprocess.DEVNULL)
    _, status, used = os.wait4(child.pid, 0)
    if status:
        sys.exit(f"{words[0]} failed")
    return np.array([used.ru_utime + used.ru_stime, used.ru_maxrss / 1e6])


def fitted_head(root: Path) -> None:
    run("bids-mcdpc-simulate", root / "bids", "--phantom", "head", "--protocol", "designed")
    options = "--preprocessed", "--no-reports", "--n-bootstraps", 8, "-w", root / "work"
    run("bids-mcdpc", root / "bids", root / "out", "participant", *options)


def track(scan: SavedFit, path: Path) -> np.ndarray:
    """The rows of a .tck file, with a row of NaN after each streamline."""
    seeds = "-seed_image", scan.map_path("mcdpc", "count"), "-select", TRACKED
    run("tckgen", scan.map_path("odf", "sh"), path, *seeds, "-cutoff", 0.02, "-quiet")
    gap = np.full((1, 3), np.nan)
    return np.vstack([p for line in nib.streamlines.load(path).streamlines for p in (line, gap)])


def write_repeats(path: Path, rows: np.ndarray, repeats: int) -> None:
    header = f"mrtrix tracks\ndatatype: Float32LE\ncount: {repeats * TRACKED}\nfile: . 96\nEND\n"
    with path.open("wb") as file:
        file.write(header.encode().ljust(96, b"\0"))
        for shift in np.random.default_rng(0).normal(0, 0.3, (repeats, 3)):
            file.write((rows + shift).astype("<f4").tobytes())
        file.write(np.full(3, np.inf, "<f4").tobytes())


def values(scan: SavedFit) -> dict[tuple[str, str], np.ndarray]:
    found = {}
    for name in ("bundles", "profiles"):
        rows = read_tsv(scan.path("bundles") / f"{name}.tsv")
        found |= {(name, title): np.array([number(r[title]) for r in rows]) for title in rows[0]}
    return found | {("streamlines", "t2"): np.loadtxt(scan.path("bundles") / "all_t2.txt")}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--streamlines", type=int, nargs="+", default=[100_000, 1_000_000])
    parser.add_argument("--output-dir", type=Path, help="The output of one scan; it is copied")
    parser.add_argument("--release", type=Path, help="A folder that holds another bids_mcdpc")
    parsed = parser.parse_args()
    with tempfile.TemporaryDirectory() as name:
        root, tracks = Path(name), Path(name, "all.tck")
        shutil.copytree(parsed.output_dir, root / "out") if parsed.output_dir else fitted_head(root)
        scan = choose_scan(root / "out", None, None, None)
        rows, ours = track(scan, tracks), ("bids-mcdpc-bundles", root / "out", tracks)
        run(*ours)  # fills the cache of compiled code
        print(f"{scan.fitted.sum()} voxels, {len(rows) / TRACKED - 1:.0f} points a streamline")
        print_header("Streamlines", "Command", "CPU (s)", "Over tcksample", "Memory (GB)", "Change")
        for repeats in (max(count // TRACKED, 1) for count in parsed.streamlines):
            write_repeats(tracks, rows, repeats)
            options = "-precise", "-stat_tck", "mean", "-nthreads", 0, "-quiet", "-force"
            theirs = run("tcksample", tracks, scan.map_path("dtd", "t2"), root / "t2.txt", *options)
            costs = {"tcksample": (theirs, ""), "bids-mcdpc-bundles": (run(*ours), "")}
            if parsed.release:
                new = values(scan)
                shutil.rmtree(scan.path("bundles"))
                cost, old = run(*ours, package=parsed.release), values(scan)
                apart = [~np.isclose(new[key], old[key], 2e-5, 1e-9, True) for key in old]
                changed = np.concatenate(apart)
                costs["The release"] = cost, f"{changed.sum()} of {changed.size} values"
            for command, ((cpu, memory), change) in costs.items():
                cells = f"{cpu:.1f}", f"{cpu / theirs[0]:.1f}", f"{memory:.2f}", change
                print_row([f"{repeats * TRACKED:,}", command, *cells])


if __name__ == "__main__":
    main()
