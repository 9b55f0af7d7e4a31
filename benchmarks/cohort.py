"""What the group level costs, on copies of one finished scan whose values are drawn anew.

    python -m benchmarks.cohort OUTPUT_DIR [--scans 200] [--quantity t2axon] [--no-fixels]

OUTPUT_DIR holds one scan with named bundles. The copies' maps are links to one copy of its own.
"""

import argparse
import os
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np

from benchmarks.tables import print_header, print_row
from bids_mcdpc.derivatives.maps import write_fixel_list
from bids_mcdpc.derivatives.record import Record, read_records, write_record
from bids_mcdpc.io.importing import write_description


def linked(
    source: Path, record: Record, out: Path, subject: str, session: str | None, **changes: Any
) -> Record:
    """A scan of ``source`` under other labels. Replace its files; do not write into them."""
    labels = [f"sub-{subject}", *([f"ses-{session}"] if session else [])]
    prefix, folder = "_".join(labels), Path(*labels, "dwi")
    (out / folder).mkdir(parents=True)
    for path in (source / record.folder).iterdir():
        target = out / folder / path.name.replace(record.prefix, prefix)
        if path.is_dir():
            shutil.copytree(path, target, copy_function=os.link)
        else:
            os.link(path, target)
    files = [name.replace(record.prefix, prefix) for name in record.files]
    names = {"subject": subject, "session": session, "prefix": prefix, "folder": str(folder)}
    record = replace(record, **names, files=files, **changes)
    write_record(record.path(out), record)
    return record


def change(path: Path, title: str, changed: Callable[[np.ndarray], np.ndarray]) -> None:
    """A column of a table, or a whole file of fixels."""
    if path.suffix == ".nii":
        values = changed(nib.load(path, mmap=False).get_fdata().ravel())
        path.unlink()
        return write_fixel_list(path, values)
    titles, *rows = (line.split("\t") for line in path.read_text().splitlines())
    at = titles.index(title)
    values = changed(np.array([row[at].replace("n/a", "nan") for row in rows], float))
    for row, value in zip(rows, values.tolist(), strict=True):
        row[at] = f"{value:.6g}".replace("nan", "n/a")
    path.unlink()
    path.write_text("".join("\t".join(row) + "\n" for row in (titles, *rows)))


def write_cohort(source: Path, folder: Path, scans: int, quantity: str, fixels: bool) -> None:
    """Each value varies by 3%, and one in twenty is taken out."""
    (record,), rng = read_records(source), np.random.default_rng(0)
    spared = shutil.ignore_patterns("*.tck", *["*_space-*_fixels"] * (not fixels))
    shutil.copytree(source / record.folder, folder / "one" / record.folder, ignore=spared)
    write_description(folder / "bids", "Copies of one scan")

    def varied(values: np.ndarray) -> np.ndarray:
        kept = rng.random(len(values)) > 0.05
        return np.where(kept, values * rng.normal(1, 0.03, len(values)), np.nan)

    rows = ["participant_id\tgroup\tage"]
    for number in range(scans):
        own = linked(folder / "one", record, folder / "out", f"{number:04d}", None)
        for name in ("*_bundles/bundles.tsv", "*_bundles/profiles.tsv", f"*_space*/{quantity}.nii"):
            for path in (folder / "out" / own.folder).glob(name):
                change(path, f"{quantity}_mean", varied)
        rows.append(f"{own.prefix}\t{('control', 'patient')[number % 2]}\t{rng.integers(20, 70)}")
    (folder / "bids/participants.tsv").write_text("\n".join(rows) + "\n")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("output_dir", type=Path)
    parser.add_argument("--scans", type=int, nargs="+", default=[200])
    parser.add_argument("--quantity", default="t2axon")
    parser.add_argument("--no-fixels", action="store_true")
    parsed = parser.parse_args()
    print_header("Scans", "CPU time, s", "Memory, GB", "`group_profiles.tsv`, MB", "Page, MB")
    for scans in parsed.scans:
        with tempfile.TemporaryDirectory() as temporary:
            folder = Path(temporary)
            write_cohort(parsed.output_dir, folder, scans, parsed.quantity, not parsed.no_fixels)
            words = [sys.executable, "-m", "bids_mcdpc", folder / "bids", folder / "out", "group"]
            words += ["--model", "group + age", "--quantities", parsed.quantity]
            _, status, used = os.wait4(subprocess.Popen(words).pid, 0)
            if status:
                raise SystemExit("The group level failed")
            sizes = (folder / "out" / name for name in ("group_profiles.tsv", "group.html"))
            costs = f"{used.ru_utime + used.ru_stime:.0f}", f"{used.ru_maxrss / 1e6:.2f}"
            print_row([scans, *costs, *(f"{path.stat().st_size / 1e6:.1f}" for path in sizes)])


if __name__ == "__main__":
    main()
