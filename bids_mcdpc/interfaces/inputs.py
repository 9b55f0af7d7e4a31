"""Interfaces that turn the input into voxels to fit."""

from dataclasses import replace
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
from nibabel.affines import voxel_sizes
from nipype.interfaces.base import (
    BaseInterfaceInputSpec,
    File,
    SimpleInterface,
    Str,
    TraitedSpec,
    traits,
)

from bids_mcdpc.checks.gains import GainError, check_relaxation, compare_gains
from bids_mcdpc.checks.gradient_axes import check_gradient_axes
from bids_mcdpc.checks.noise import (
    DENOISED,
    MOST_VOLUMES,
    central_block,
    check_noise_floor,
    looks_denoised,
)
from bids_mcdpc.checks.stored_values import can_do_without, numbered
from bids_mcdpc.core.findings import InputError
from bids_mcdpc.derivatives.qc import read_companion, was_done
from bids_mcdpc.derivatives.solutions import open_saved
from bids_mcdpc.interfaces.played import read_played
from bids_mcdpc.io.bids.scan import Scan, iter_joined
from bids_mcdpc.io.images import read_mask, same_grid
from bids_mcdpc.io.work.prepared import Prepared, read_prepared, write_prepared
from bids_mcdpc.io.work.voxels import survey, write_selection
from bids_mcdpc.preproc.mask import brain_mask

_COMPARED = 3000  # voxels, in which the series are compared


class _JoinSeriesInputs(BaseInterfaceInputSpec):
    scan_file = File(exists=True, mandatory=True, desc="the scan, as JSON")
    prepared_dir = Str(mandatory=True, desc="where to write the prepared scan")


class _JoinSeriesOutputs(TraitedSpec):
    prepared_dir = Str(desc="the prepared scan")


class JoinSeries(SimpleInterface):
    """Join series that are corrected already, and change nothing in them."""

    input_spec = _JoinSeriesInputs
    output_spec = _JoinSeriesOutputs

    def _run_interface(self, runtime: Any) -> Any:
        scan = Scan.from_json(Path(self.inputs.scan_file).read_text())
        folder, warnings = Path(self.inputs.prepared_dir), list[str]()
        if ours := read_companion(scan, warnings):
            volumes = ours.volumes(scan.series[0])
            write_prepared(
                folder,
                volumes,
                scan.affine,
                ours.acquisition,
                sigma=ours.sigma,
                rank=ours.rank,
                qc=ours.qc,
            )
        else:
            write_prepared(
                folder, iter_joined(scan), scan.affine, scan.acquisition, warnings=warnings
            )
        self._results["prepared_dir"] = str(folder)
        return runtime


class _SelectVoxelsInputs(BaseInterfaceInputSpec):
    scan_file = File(exists=True, mandatory=True, desc="the scan, as JSON")
    prepared_dir = Str(mandatory=True, desc="the prepared scan")
    saved_file = Str(desc="saved solutions, whose voxels are taken if the scan has no mask")
    largest_chunk = traits.Int(mandatory=True, desc="the most voxels in a chunk")
    channels = traits.Float(0, usedefault=True, desc="whose floor the fit allows for, if any")
    voxels_dir = Str(mandatory=True, desc="where to write the selection")


class _SelectVoxelsOutputs(TraitedSpec):
    voxels_dir = Str(desc="the selection")


class SelectVoxels(SimpleInterface):
    """Read or compute the mask, count its odd voxels, and split the usable ones into chunks."""

    input_spec = _SelectVoxelsInputs
    output_spec = _SelectVoxelsOutputs

    def _run_interface(self, runtime: Any) -> Any:
        scan = Scan.from_json(Path(self.inputs.scan_file).read_text())
        prepared = read_prepared(self.inputs.prepared_dir)
        mask = self._mask(scan, prepared)
        usable, counts, absent = survey(prepared, mask)
        if not usable.any():
            within = f" within {scan.mask}" if scan.mask else ""
            raise InputError(
                f"{scan.series[0].path} has no voxel with a positive, finite signal{within}. "
                "Check the image and the mask."
            )
        _require_protocol(scan, absent)
        data = prepared.data.mapped()
        calibration, notes = read_played(scan, prepared, usable, self.inputs.channels)
        doubts = [
            check_gradient_axes(data, usable, prepared.affine, prepared.acquisition),
            check_relaxation(data, usable, prepared.acquisition),
            _noise_warning(scan, prepared, self.inputs.channels),
            *notes,
            *_gain_warnings(scan, prepared, usable),
        ]
        write_selection(
            Path(self.inputs.voxels_dir),
            prepared,
            mask,
            usable,
            largest_chunk=self.inputs.largest_chunk,
            counts=counts,
            warnings=[doubt for doubt in doubts if doubt],
            absent=absent,
            series=[(series.path.name, series.n_volumes) for series in scan.series],
            calibration=calibration,
        )
        self._results["voxels_dir"] = self.inputs.voxels_dir
        return runtime

    def _mask(self, scan: Scan, prepared: Prepared) -> np.ndarray:
        if scan.mask:
            return read_mask(scan.mask, scan.shape, scan.affine)
        if self.inputs.saved_file:
            return open_saved(Path(self.inputs.saved_file)).mask(scan.shape, scan.affine)
        if prepared.mask is not None:
            return prepared.mask.astype(bool)
        return brain_mask(prepared.data.mapped(), voxel_sizes(prepared.affine))


def _noise_warning(scan: Scan, prepared: Prepared, channels: float) -> str | None:
    if scan.calibration.noise_map:
        return None
    if not was_done(scan, "denoise") and _came_denoised(scan, prepared):
        return DENOISED
    return _floor_warning(prepared, channels)


def _came_denoised(scan: Scan, prepared: Prepared) -> bool:
    """Motion can mimic the signs of denoising, so they are sought in aligned data where possible.

    Our own MP-PCA leaves those signs too. If it found most components to be noise, the data had
    theirs. Otherwise the raw series are judged that share the first one's grid and distortion.
    """
    if prepared.rank is None and (scan.preprocessed or "motion" in prepared.steps):
        return looks_denoised(prepared.data.mapped(), prepared.acquisition)
    if prepared.rank is not None:
        kept = prepared.rank[prepared.rank > 0]
        if scan.preprocessed or 2 * np.median(kept) < len(prepared.acquisition):
            return False
    first = scan.series[0]
    alike = tuple(
        series
        for series in scan.series
        if same_grid(series.shape, series.affine, first.shape, first.affine)
        and (series.pe_axis, series.pe_sign) == (first.pe_axis, first.pe_sign)
    )
    raw, block = replace(scan, series=alike), central_block(prepared.data.mapped()[..., 0])
    volumes = [volume[block].copy() for volume in islice(iter_joined(raw), MOST_VOLUMES)]
    return looks_denoised(np.stack(volumes, axis=3), raw.acquisition)


def _floor_warning(prepared: Prepared, channels: float) -> str | None:
    if "rician" not in prepared.steps:
        return check_noise_floor(prepared.data.mapped(), channels) if channels else None
    if channels <= 1:
        return None
    found = prepared.steps["rician"].get("channels", 1)
    return (
        f"--noise-channels has no effect on a raw scan. Its floor was measured, as that of "
        f"{found:g} effective channels, and removed."
    )


def _require_protocol(scan: Scan, absent: list[int]) -> None:
    """Refuse a scan whose other volumes cannot carry the fit that was planned."""
    if can_do_without(np.isin(np.arange(len(scan.acquisition)), absent), scan.acquisition):
        return
    places = [
        f"{series.path} ({numbered(own)})"
        for series, part in zip(scan.series, scan.slices, strict=True)
        if (own := [v - part.start for v in absent if part.start <= v < part.stop])
    ]
    raise InputError(
        f"There is no signal in {', '.join(places)}: these volumes are blank or excluded, and the "
        "rest are under half of the scan or do not resolve the same relaxation. Export "
        "them again, or remove them; --bids-filter-file leaves out a series."
    )


def _gain_warnings(scan: Scan, prepared: Prepared, usable: np.ndarray) -> list[str]:
    where = np.flatnonzero((usable if prepared.mask is None else prepared.mask).ravel("F"))
    where = where[:: len(where) // _COMPARED + 1]
    signals = np.column_stack([volume.ravel("F")[where] for volume in prepared.data])
    series = np.repeat(np.arange(len(scan.series)), [s.n_volumes for s in scan.series])
    try:
        return compare_gains(signals, scan.acquisition, series, [s.path.name for s in scan.series])
    except GainError as error:
        raise InputError(str(error)) from None
