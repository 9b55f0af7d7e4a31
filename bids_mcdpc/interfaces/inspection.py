"""A look at each series' own values, before denoising and interpolation hide what is wrong."""

from dataclasses import replace

import numpy as np

from bids_mcdpc.checks import stored_values
from bids_mcdpc.checks.stored_values import StoredValues, blank_volumes, numbered
from bids_mcdpc.core.findings import InputError
from bids_mcdpc.derivatives.outputs import QC
from bids_mcdpc.derivatives.qc import beside
from bids_mcdpc.derivatives.solutions import SavedSolutions
from bids_mcdpc.interfaces.plan import Plan
from bids_mcdpc.io.bids.scan import Scan, Series, unwrapped
from bids_mcdpc.io.images import iter_volumes, read_header

_SAMPLE = 5_000_000  # values of a scan
_AGAIN = "Convert the series again, to floating point; or export it with a lower gain."


def inspected(plan: Plan) -> Plan:
    """The plan with a scan that is mended as it is read. Raises InputError if it cannot be."""
    scan = plan.scan
    if len(scan.series) == 1 and beside(scan.series[0].path, QC):
        return plan  # the run that made it has looked
    mended, holes = _mended(scan)
    plan = replace(plan, record=replace(plan.record, warnings=[*plan.record.warnings, *holes]))
    repairs = [text for series in mended for text in _describe(series)]
    source, record = plan.source, plan.record
    if source and not (isinstance(source, SavedSolutions) and source.mended):
        stale = [
            f"{fault} The solutions were fitted to these values: invert again, without --solutions."
            for fault, _ in repairs
        ]
        return replace(plan, record=replace(record, warnings=[*record.warnings, *stale]))
    warnings = [*record.warnings, *map(" ".join, repairs)]
    record = replace(record, warnings=warnings, mended=bool(repairs))
    return replace(plan, scan=replace(scan, series=tuple(mended)), record=record)


def _mended(scan: Scan) -> tuple[list[Series], list[str]]:
    """The series, and warnings of a raw scan's holes, which later mix with those of motion."""
    voxels = _SAMPLE // len(scan.acquisition)
    found = [_survey(series, voxels) for series in scan.series]
    rows = max(len(values.sample) for _, values, _ in found)
    samples = [np.pad(v.sample, ((0, rows - len(v.sample)), (0, 0))) for _, v, _ in found]
    blank = blank_volumes(np.hstack(samples), scan.acquisition)
    mended = []
    for (series, values, unit), part in zip(found, scan.slices, strict=True):
        top = stored_values.ceiling(values, series.acquisition, ~blank[part])
        if top is None and (limit := stored_values.restarted_at(values, series.acquisition)):
            raise InputError(
                f"{series.path}: its integers wrapped around at {limit}, so that the brightest "
                f"voxels are dark. {_AGAIN}"
            )
        # Just below, so that the rounding of the unit cannot hide a value.
        clipped = None if top is None else top * unit * (1 - 5e-7)
        lost = tuple(v for v in np.flatnonzero(blank[part]).tolist() if v not in series.excluded)
        mended.append(replace(series, blank=lost, clipped_from=clipped))
    holes = [
        f"{series.path.name}: {values.holes} voxels have NaN or infinite values in some volumes, "
        "which their fit leaves out."
        for series, values, _ in found
        if values.holes and not scan.preprocessed
    ]
    return mended, holes


def _survey(series: Series, voxels: int) -> tuple[Series, StoredValues, float]:
    """The series, told of any overflow; its values without that; and the size of their unit."""
    unit = abs(read_header(series.path, whole=False).slope)

    def read(series: Series) -> StoredValues:
        volumes = (unwrapped(volume, series) for volume in iter_volumes(series.path))
        return StoredValues.of((volume / np.float32(unit) for volume in volumes), voxels)

    values = read(series)
    if (below := stored_values.wrapped_below(values, series.acquisition)) is None:
        return series, values, unit
    series = replace(series, wrapped=(below * unit, stored_values.PERIOD * unit))
    return series, read(series), unit


def _describe(series: Series) -> list[tuple[str, str]]:
    """Each fault, and what is done about it."""
    name, texts = series.path.name, []
    if series.blank:
        fault = f"{name} is blank (zero or constant) in {numbered(series.blank)}, counted from 0."
        texts.append((fault, "The fit leaves that out. Check the export and the conversion."))
    if series.wrapped:
        fault = f"In {name}, integers above 32767 wrapped around and became negative."
        texts.append((fault, "They are read as the unsigned numbers that they were."))
    if series.clipped_from:
        fault = f"{name} is clipped: its brightest values saturate at {series.clipped_from:.5g}."
        texts.append((fault, f"The fit leaves those out. {_AGAIN}"))
    return texts
