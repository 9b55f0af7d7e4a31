"""What a scan's own files tell of its measurement: found for the plan, and read for the fit."""

from collections.abc import Collection, Sequence
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import numpy as np

from bids_mcdpc.checks.calibration import check_b1, check_grad_dev, check_noise_map, with_floor
from bids_mcdpc.core.findings import InputError, Problems
from bids_mcdpc.core.settings import Settings
from bids_mcdpc.derivatives.qc import earlier_played, was_done
from bids_mcdpc.interfaces.kernels import load_kernels
from bids_mcdpc.io.bids.companions import (
    checked,
    find_played_file,
    on_grid,
    option,
    read_played_map,
    with_exclusions,
)
from bids_mcdpc.io.bids.scan import PlayedFiles, Scan
from bids_mcdpc.io.work.prepared import Prepared
from bids_mcdpc.physics.protocol import Calibration

ARRAYS = {"noise_map": "noise_map", "b1_map": "b1", "grad_dev": "grad_dev"}
"""For each map of ``PlayedFiles``, its array in ``Calibration``."""
_NOMINAL = {"noise_map": 0, "b1_map": 1, "grad_dev": 0}
_THERE = {
    "noise_map": "the data are taken as not denoised, which may bias T2 and narrow its intervals",
    "b1_map": "B1 is taken as nominal, which may bias T1",
    "grad_dev": "the gradients are taken as linear, which may bias diffusivities",
}


def with_played_files(
    scan: Scan,
    given: PlayedFiles,
    datasets: Sequence[Path],
    ignore: Collection[str],
    b1_is_idle: str,
) -> Scan:
    """The scan with the files that were given, or else that the datasets hold for it.

    ``b1_is_idle`` is the reason, if there is one, why the fit would not use a map of B1.
    """
    problems, files = Problems(), dict[str, Any]()
    idle = {"b1_map": b1_is_idle, "noise_map": "bids-mcdpc denoised it" * was_done(scan, "denoise")}
    # Beside raw series, a noise map is more likely that of another pipeline's copy of them.
    unsought = () if scan.preprocessed or "denoise" in ignore else ("noise_map",)
    earlier_file, earlier = earlier_played(scan)
    for kind, path in asdict(given).items():
        if idle.get(kind):
            unused = f"{option(kind)} has no effect on this scan, as {idle[kind]}."
            problems.warnings += [unused] if path else []
            continue
        if not path and kind not in unsought:
            path = find_played_file(kind, scan, datasets, problems)
        with problems.gather():
            if path and kind == "exclude":
                scan = with_exclusions(scan, path, datasets)
            elif path:
                problems.warnings += read_played_map(kind, path, scan).warnings
        files[kind] = path or (earlier_file if ARRAYS.get(kind) in earlier.arrays else None)
    problems.raise_errors()
    return replace(
        scan,
        calibration=PlayedFiles(**files),
        warnings=(*scan.warnings, *problems.warnings),
        skipped=tuple(left for left in scan.skipped if left.path not in files.values()),
    )


def read_played(
    scan: Scan, prepared: Prepared, usable: np.ndarray, channels: float
) -> tuple[Calibration, list[str]]:
    """Arrays on the whole grid, and warnings. ``channels`` is 0 if the fit ignores the floor."""
    arrays, warnings = dict[str, Any](), []
    earlier_file, earlier = earlier_played(scan)
    for kind, name in ARRAYS.items():
        if (path := getattr(scan.calibration, kind)) is None:
            continue
        if path == earlier_file:
            arrays[name] = earlier.arrays[name]
            continue
        values = on_grid(read_played_map(kind, path, scan), scan.shape, scan.affine)
        known = usable & np.isfinite(values).reshape(*usable.shape, -1).all(axis=-1)
        warnings += _coverage_warnings(kind, path, int(known.sum()), int(usable.sum()))
        if kind == "noise_map":
            checked(kind, path, check_noise_map, values[known], _brightest(prepared)[known])
        else:
            checked(kind, path, check_b1 if kind == "b1_map" else check_grad_dev, values[known])
        arrays[name] = np.nan_to_num(values, nan=_NOMINAL[kind])
    calibration = Calibration(**arrays)
    if calibration.noise_map is not None and channels:
        load_kernels("default")
        settings = Settings(noise_channels=channels)
        calibration, doubts = with_floor(
            calibration, prepared.data.mapped(), prepared.acquisition, settings
        )
        warnings += doubts
    return calibration, warnings


def _brightest(prepared: Prepared) -> np.ndarray:
    brightest = np.zeros(prepared.data.shape[:3], np.float32)
    for volume in prepared.data:
        np.fmax(brightest, volume, out=brightest)
    return brightest


def _coverage_warnings(kind: str, path: Path, known: int, total: int) -> list[str]:
    text = f"{path} has no value for {total - known} of the {total} voxels to fit."
    if 2 * known < total:
        raise InputError(
            f"{text} Give {option(kind)} a map that covers them, in the space of the scan, or "
            "fit fewer with --mask."
        )
    return [f"{text} There {_THERE[kind]}."] if known < total else []
