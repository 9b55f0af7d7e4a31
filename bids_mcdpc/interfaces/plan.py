"""What will be done to a scan. Making a plan is quick, and finds what would stop the work."""

import os
from collections.abc import Collection, Sequence
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

from bids_mcdpc.checks.noise import DENOISED
from bids_mcdpc.checks.protocol import b1_caveats, protocol_caveats
from bids_mcdpc.core.findings import InputError
from bids_mcdpc.core.settings import Settings
from bids_mcdpc.derivatives.qc import is_done_or_ignored
from bids_mcdpc.derivatives.record import Record
from bids_mcdpc.derivatives.solutions import SavedSolutions, find_saved, open_saved
from bids_mcdpc.interfaces.played import with_played_files
from bids_mcdpc.io import mddmri
from bids_mcdpc.io.bids.qsiprep import was_denoised
from bids_mcdpc.io.bids.scan import PlayedFiles, Scan
from bids_mcdpc.io.bids.sidecars import joined_fields, saturation_recovery
from bids_mcdpc.io.metadata.caveats import describe_shells, frequency_caveats, main_field_caveats
from bids_mcdpc.io.work import costs
from bids_mcdpc.physics.protocol import Protocol
from bids_mcdpc.physics.relaxation import Dimensions, can_be_spin_echo, choose_dimensions

Source = SavedSolutions | mddmri.MdDmriSolutions
B1_OPTION = "a map with --b1-map, or as fmap/*_TB1map"


@dataclass(frozen=True, eq=False)
class Plan:
    """``source`` holds the solutions that the user brings; ``record`` is what is known so far."""

    scan: Scan
    settings: Settings
    dimensions: Dimensions
    source: Source | None
    record: Record

    @property
    def saved_file(self) -> Path | None:
        return self.source.path if isinstance(self.source, SavedSolutions) else None

    @property
    def largest_chunk(self) -> int:
        return costs.largest_chunk(self.settings, len(self.scan.acquisition))

    @property
    def assumed_channels(self) -> float:
        """Whose floor the fit allows for unless preprocessing removes it; 0 if it does not."""
        settings = self.settings
        allows = settings.method == "default" and settings.noise_floor == "auto"
        return settings.noise_channels if allows and not self.floor_is_settled else 0.0

    @property
    def floor_is_settled(self) -> bool:
        """Whether our preprocessing removed it, or was told not to. A noise map reopens that."""
        done = "rician" in (*self.record.steps, *self.record.ignore)
        return not self.scan.calibration.noise_map and (
            done or is_done_or_ignored(self.scan, "rician")
        )

    @property
    def voxel_seconds(self) -> float:
        return costs.voxel_seconds(self.settings, len(self.scan.acquisition))


def make_plan(
    scan: Scan,
    settings: Settings,
    *,
    solutions: Path | None = None,
    ignore: Collection[str] = (),
    calibration: PlayedFiles | None = None,
    datasets: Sequence[Path] = (),
    bids_dir: Path | None = None,
    command: Collection[str] = (),
) -> Plan:
    """Raises InputError if the scan cannot be fitted as asked.

    Files that ``played`` lacks are sought in ``datasets``.
    """
    warnings: list[str] = []
    try:
        dimensions, reason = choose_dimensions(scan.acquisition, settings.dimensions)
    except ValueError as error:
        raise InputError(f"{scan.series[0].path}: {error} (--dimensions).") from None
    settings = _with_possible_pulses(scan, settings)
    recorded = asdict(settings)
    source = _open_source(solutions, scan, dimensions) if solutions else None
    if source:
        dimensions = source.dimensions
        reason = f"Using {dimensions.label}, as in the solutions of {solutions}."
        settings, recorded = _adopt(source, settings, warnings)
    real = settings.pulses == "real"
    idle = "it gives no T1" if not dimensions.r1 else "its pulses are taken as ideal" * (not real)
    scan = with_played_files(scan, calibration or PlayedFiles(), datasets, ignore, idle)
    files = {kind: str(path) for kind, path in vars(scan.calibration).items() if path}
    if isinstance(source, SavedSolutions):
        scan = _with_exclusions_of(source, scan)
        files = source.played_files | files
    elif source and files.keys() - {"exclude"}:
        raise InputError(
            f"{solutions} was fitted without {', '.join(files.values())}, which cannot be applied "
            "afterwards. Invert again, without --solutions, or leave that out."
        )
    if scan.calibration.noise_map and not scan.preprocessed:
        ignore = {*ignore, "denoise", "rician"}
    if scan.calibration.noise_map and settings.method == "published":
        warnings.append("--method published ignores the noise map, as it does the noise floor.")
    warnings = [
        *scan.warnings,
        *warnings,
        *[DENOISED] * ("noise_map" not in files and was_denoised(scan)),
    ]
    main_field = None if scan.b0_direction is None else scan.b0_direction.tolist()
    warnings += [caveat.text for caveat in main_field_caveats(main_field)]
    sequence = joined_fields([(series.metadata, series.n_volumes) for series in scan.series])
    caveats = protocol_caveats(scan.acquisition, dimensions)
    caveats += frequency_caveats(scan.acquisition, sequence)
    if "b1_map" not in files:
        caveats += b1_caveats(Protocol.nominal(scan.acquisition, dimensions, real), B1_OPTION)
    warnings += _flip_angle_warnings(scan) if real and dimensions.r1 else []

    def named(path: Path) -> str:
        return os.path.relpath(path, bids_dir) if bids_dir else str(path)

    record = Record(
        subject=scan.subject,
        session=scan.session,
        group=scan.group,
        prefix=scan.prefix,
        folder=scan.folder.as_posix(),
        command=list(command),
        bids_dir=str(bids_dir or ""),
        sources=[named(series.path) for series in scan.series],
        skipped={named(left.path): left.reason for left in scan.skipped},
        space=scan.space,
        main_field=main_field,
        preprocessed=scan.preprocessed,
        ignore=sorted(ignore),
        mask=str(scan.mask) if scan.mask else None,
        played=files,
        excluded={s.path.name: list(s.excluded) for s in scan.series if s.excluded},
        protocol=describe_shells(scan.acquisition),
        sequence=sequence,
        dimensions=dimensions.label,
        reason=reason,
        settings=recorded,
        solutions=str(solutions) if source else None,
        warnings=warnings,
        caveats=[caveat.text for caveat in caveats],
    )
    return Plan(scan, settings, dimensions, source, record)


def after_preparing(plan: Plan, steps: dict[str, dict]) -> Plan:
    """With the steps that ran. The fit leaves the noise floor alone if it is gone or ignored."""
    plan = replace(plan, record=replace(plan.record, steps=steps))
    if plan.source or not plan.floor_is_settled:
        return plan
    off: dict[str, Any] = {"noise_floor": "off", "noise_channels": 1.0}
    record = replace(plan.record, settings=plan.record.settings | off)
    return replace(plan, settings=replace(plan.settings, **off), record=record)


def _with_possible_pulses(scan: Scan, settings: Settings) -> Settings:
    """The paper's equation holds for its method, and where TR is a time of recovery already."""
    saturated = any(saturation_recovery(s.metadata, s.n_volumes).any() for s in scan.series)
    real = settings.real_pulses and can_be_spin_echo(scan.acquisition) and not saturated
    return settings if real else replace(settings, pulses="ideal")


def _flip_angle_warnings(scan: Scan) -> list[str]:
    """After an inversion, too little is left of the last excitation to matter."""
    return [
        f"{series.path.name} states a FlipAngle of {angle:g}°, but T1 is fitted for 90° and 180°. "
        "Each 10° less can raise T1 by a twentieth, which its intervals do not include."
        for series in scan.series
        if isinstance(angle := series.metadata.get("FlipAngle"), int | float)
        and abs(angle - 90) > 3
        and series.acquisition.ti is None
    ][:1]


def _with_exclusions_of(source: SavedSolutions, scan: Scan) -> Scan:
    """Our own corrected image has another name than they state, and lacks those volumes already."""
    theirs = [tuple(source.excluded.get(series.path.name, ())) for series in scan.series]
    if scan.excluded and theirs != [series.excluded for series in scan.series]:
        raise InputError(
            f"{source.path} was fitted to other volumes than {scan.calibration.exclude} leaves. "
            "Invert again, without --solutions."
        )
    pairs = zip(scan.series, theirs, strict=True)
    return replace(scan, series=tuple(replace(series, excluded=own) for series, own in pairs))


def _open_source(path: Path, scan: Scan, dimensions: Dimensions) -> Source:
    if mddmri.is_mddmri_folder(path):
        return mddmri.open_solutions(path, scan, dimensions)
    return open_saved(find_saved(path, scan), scan)


def _adopt(source: Source, settings: Settings, warnings: list[str]) -> tuple[Settings, dict]:
    """The settings with those of the inversion that made the solutions, and those to record.

    ``method`` stays the user's, as it also chooses the clustering.
    """
    inversion = settings.up_to("inversion").keys() - {"method"}
    stored = source.settings if isinstance(source, SavedSolutions) else {}
    known = {name: value for name, value in stored.items() if name in inversion}
    known |= {"n_bootstraps": source.n_solutions, "pulses": known.get("pulses", "ideal")}
    try:
        adopted = replace(settings, **known)
    except ValueError as error:
        raise InputError(
            f"{source.files[0]}: these solutions cannot be used, as {error}."
        ) from None
    default = Settings()
    if source.dimensions.r1 and settings.real_pulses and adopted.pulses == "ideal":
        warnings.append(
            "The solutions were fitted with ideal pulses, and so all maps of T1 are. For a "
            "scanner's real pulses, invert again, without --solutions."
        )
    for name in known:
        if getattr(settings, name) not in (getattr(default, name), getattr(adopted, name)):
            warnings.append(
                f"--{name.replace('_', '-')} has no effect with --solutions: "
                f"they were made with {getattr(adopted, name)}."
            )
    if stored.get("method", settings.method) != settings.method:
        warnings.append(
            f"The solutions were made with --method {stored['method']}, "
            f"and are clustered with --method {settings.method}."
        )
    unknown = inversion - known.keys()
    return adopted, {name: value for name, value in asdict(adopted).items() if name not in unknown}
