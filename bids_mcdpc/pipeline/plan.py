"""What will be done to a scan. Making a plan is quick, and finds what would stop the work."""

import os
from collections.abc import Collection, Mapping, Sequence
from dataclasses import asdict, replace
from pathlib import Path

from bids_mcdpc.checks.noise import DENOISED
from bids_mcdpc.checks.protocol import (
    check_band,
    check_frequencies,
    check_protocol,
    check_unknown_b1,
)
from bids_mcdpc.core.auxiliary import AUXILIARY
from bids_mcdpc.core.findings import Finding, InputError, Problems, distinct
from bids_mcdpc.core.settings import CORRECTIONS, Settings
from bids_mcdpc.derivatives.qc import earlier_calibration, was_done
from bids_mcdpc.derivatives.record import Record
from bids_mcdpc.derivatives.solutions import SavedSolutions, find_saved, open_saved
from bids_mcdpc.io import mddmri
from bids_mcdpc.io.bids.auxiliary import candidates, find_map, own_files, read_auxiliary
from bids_mcdpc.io.bids.consistency import excitation_angle
from bids_mcdpc.io.bids.exclusions import with_exclusions
from bids_mcdpc.io.bids.qsiprep import was_denoised
from bids_mcdpc.io.bids.scan import Scan, Skipped
from bids_mcdpc.io.bids.sidecars import (
    encoding_frequencies,
    joined_fields,
    saturation_recovery,
    scanner_fields,
)
from bids_mcdpc.physics.acquisition import B_ZERO, Acquisition, describe_shells
from bids_mcdpc.physics.protocol import Protocol
from bids_mcdpc.physics.relaxation import (
    Dimensions,
    can_be_spin_echo,
    choose_dimensions,
    frequency_band,
    stated_frequencies,
)
from bids_mcdpc.pipeline.job import Job

Inversion = SavedSolutions | mddmri.MdDmriSolutions

_UNKNOWN_FIELD = Finding(
    "main-field",
    "The direction of the main field in this image's space is unknown, so b0angle holds the angle "
    "to the world's z, which is not that to B0. State MainFieldDirection in the sidecar or, for "
    "QSIPrep's output, give the raw dataset with -d.",
)


def plan_scan(
    scan: Scan,
    settings: Settings,
    *,
    solutions: Path | None = None,
    ignore: Collection[str] = (),
    auxiliary: Mapping[str, Path] | None = None,
    datasets: Sequence[Path] = (),
    bids_dir: Path | None = None,
    command: Collection[str] = (),
) -> Job:
    """Raises InputError if the scan cannot be fitted as asked.

    Files that ``auxiliary`` lacks are sought in ``datasets``.
    """
    findings: list[Finding] = []
    try:
        dimensions, reason = choose_dimensions(
            scan.acquisition, settings.dimensions, settings.frequency_dependence
        )
    except ValueError as error:
        flag = "--frequency-dependence" if "frequency_" in str(error) else "--dimensions"
        raise InputError(f"{scan.series[0].path}: {error} ({flag}).") from None
    saturated = any(saturation_recovery(s.metadata, s.n_volumes).any() for s in scan.series)
    settings = with_possible_pulses(scan.acquisition, settings, saturated)
    recorded = asdict(settings)
    source = _open_source(solutions, scan, dimensions) if solutions else None
    if source:
        dimensions = source.dimensions
        reason = f"Using {dimensions.label}, as in the solutions of {solutions}."
        settings, recorded = _adopt(source, settings, findings)
    settings = with_frequencies(scan.acquisition, dimensions, settings)
    recorded["frequencies"] = settings.frequencies
    if dimensions.frequency:
        reason += " Maps are taken at {:g} Hz, and slopes up to {:g} Hz.".format(
            *settings.frequencies
        )
    findings += _unused_spectra(scan)
    real = settings.pulses == "real"
    idle = "it gives no T1" if not dimensions.r1 else "its pulses are taken as ideal" * (not real)
    scan = _with_auxiliary(scan, auxiliary or {}, datasets, ignore, idle)
    files = {kind: str(path) for kind, path in scan.auxiliary.items()}
    if scan.exclusion_lists:
        files["exclude"] = ", ".join(map(str, scan.exclusion_lists))
    ignore = CORRECTIONS.keys() & set(ignore)
    if isinstance(source, SavedSolutions):
        scan = _with_exclusions_of(source, scan)
        files = source.auxiliary | files
    elif source and files.keys() - {"exclude"}:
        raise InputError(
            f"{solutions} was fitted without {', '.join(files.values())}, which cannot be applied "
            "afterwards. Invert again, without --solutions, or leave that out."
        )
    if "noise_map" in scan.auxiliary and not scan.preprocessed:
        ignore = {*ignore, "denoise", "rician"}
    findings += [DENOISED] * ("noise_map" not in files and was_denoised(scan))
    findings += [_UNKNOWN_FIELD] * (scan.b0_direction is None)
    findings += _check_flip_angles(scan) if real and dimensions.r1 else []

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
        main_field=None if scan.b0_direction is None else scan.b0_direction.tolist(),
        preprocessed=scan.preprocessed,
        ignore=sorted(ignore),
        mask=str(scan.mask) if scan.mask else None,
        played=files,
        excluded={s.path.name: list(s.excluded) for s in scan.series if s.excluded},
        protocol=describe_shells(scan.acquisition),
        sequence=joined_fields([(series.metadata, series.n_volumes) for series in scan.series]),
        scanner=scanner_fields([series.metadata for series in scan.series]),
        dimensions=dimensions.label,
        reason=reason,
        settings=recorded,
        solutions=str(solutions) if source else None,
    )
    job = Job(scan, settings, dimensions, record, source)
    return job.noting([*scan.warnings, *findings, *check_plan(job, files, real)])


def check_plan(job: Job, auxiliary: Collection[str], real: bool) -> list[Finding]:
    """What the protocol and the settings tell, given these kinds of auxiliary file."""
    acquisition, findings = job.given.acquisition, []
    if "noise_map" in auxiliary and job.settings.method == "published":
        text = "--method published ignores the noise map, as it does the noise floor."
        findings.append(Finding("option-unused", text))
    findings += check_protocol(acquisition, job.dimensions)
    hertz = encoding_frequencies(job.record.sequence, len(acquisition))
    findings += check_frequencies(acquisition, hertz, job.dimensions)
    nominal = Protocol.nominal(acquisition, job.dimensions, real)
    findings += check_band(nominal, job.settings.frequencies)
    if "b1_map" not in auxiliary:
        option = "a map with --b1-map, or as fmap/*_TB1map" if job.has_files else "b1"
        findings += check_unknown_b1(nominal, option)
    return findings


def with_possible_pulses(
    acquisition: Acquisition, settings: Settings, saturated: bool = False
) -> Settings:
    """The paper's equation holds for its method, and where TR is a time of recovery already."""
    real = settings.real_pulses and can_be_spin_echo(acquisition) and not saturated
    return settings if real else replace(settings, pulses="ideal")


def _unused_spectra(scan: Scan) -> list[Finding]:
    parts = {series.path.name: series.acquisition for series in scan.series}
    lacking = [name for name, own in parts.items() if own.spectra is None and own.b.max() > B_ZERO]
    if not lacking or all(own.spectra is None for own in parts.values()):
        return []
    text = (
        f"{lacking[0]} has no spectra, so those of the other series are not used, and diffusion is "
        "fitted as if it did not depend on frequency. Give every weighted series its BSpectrum."
    )
    return [Finding("mixed-frequencies", text)]


def with_frequencies(
    acquisition: Acquisition, dimensions: Dimensions, settings: Settings
) -> Settings:
    """Where diffusion depends on frequency, the settings state at which the maps are taken."""
    stated = stated_frequencies(acquisition, settings)
    return replace(settings, frequencies=stated) if dimensions.frequency else settings


def _with_auxiliary(
    scan: Scan,
    given: Mapping[str, Path],
    datasets: Sequence[Path],
    ignore: Collection[str],
    b1_is_idle: str,
) -> Scan:
    """The scan with the files that were given, or else that the datasets hold for it.

    ``b1_is_idle`` is the reason, if there is one, why the fit would not use a map of B1.
    """
    problems, files = Problems(), dict[str, Path]()
    idle = {"b1_map": b1_is_idle, "noise_map": "bids-mcdpc denoised it" * was_done(scan, "denoise")}
    # Beside raw series, a noise map is more likely that of another pipeline's copy of them.
    unsought = {"noise_map": "the series are raw, and --ignore denoise was not given"}
    unsought = {} if scan.preprocessed or "denoise" in ignore else unsought
    earlier_file, earlier = earlier_calibration(scan)
    reasons: dict[Path, str] = {}
    for name, kind in AUXILIARY.items():
        path, ignored = given.get(name), kind.option in ignore
        if path and idle.get(name):
            problems.warn(
                "option-unused", f"{kind.flag} has no effect on this scan, as {idle[name]}."
            )
        reason = idle.get(name) or f"{kind.flag} was given" * bool(path)
        reason = reason or f"--ignore {kind.option} was given" * ignored or unsought.get(name, "")
        found = [n.path for own in datasets for n in candidates(kind, own, scan.folder.parent)]
        reasons |= dict.fromkeys(found, reason or "it is another scan's, or this one has another")
        with problems.gather():
            if not kind.array:
                scan = _with_lists(scan, path, [] if ignored else datasets, datasets, problems)
            elif not idle.get(name):
                if path := path or (None if reason else find_map(kind, scan, datasets, problems)):
                    problems.warnings += read_auxiliary(kind, path, scan).warnings
                elif kind.array in earlier.arrays and not ignored:
                    path = earlier_file
                files |= {name: path} if path else {}
    problems.raise_errors()
    reasons = {left.path: left.reason for left in scan.skipped} | reasons
    used = {Path(os.path.abspath(path)) for path in (*files.values(), *scan.exclusion_lists)}
    skipped = (
        Skipped(*left) for left in reasons.items() if Path(os.path.abspath(left[0])) not in used
    )
    warnings = distinct(scan.warnings, problems.warnings)
    return replace(scan, auxiliary=files, warnings=tuple(warnings), skipped=tuple(skipped))


def _with_lists(
    scan: Scan,
    given: Path | None,
    searched: Sequence[Path],
    datasets: Sequence[Path],
    problems: Problems,
) -> Scan:
    """Without the volumes of the list that was given, or else of all that belong to the scan."""
    found = [
        n.path for own in own_files(AUXILIARY["exclude"], scan, searched, problems) for n in own
    ]
    for path in found if given else ():
        if given and not os.path.samefile(path, given):
            problems.warn("file-unused", f"{path} is not used, as --exclude gives {given}.")
    lists = [given] if given else found
    return with_exclusions(scan, lists, datasets, problems, bool(given)) if lists else scan


def _check_flip_angles(scan: Scan) -> list[Finding]:
    """After an inversion, too little is left of the last excitation to matter."""
    angles = ((series, excitation_angle(series)) for series in scan.series)
    return [
        Finding(
            "flip-angle",
            f"{series.path.name} states a FlipAngle of {angle:g}°, but T1 is fitted for 90° and "
            "180°. Each 10° less can raise T1 by a twentieth, which its intervals do not include.",
        )
        for series, angle in angles
        if abs(angle - 90) > 3 and series.acquisition.ti is None
    ][:1]


def _with_exclusions_of(source: SavedSolutions, scan: Scan) -> Scan:
    """Our own corrected image has another name than they state, and lacks those volumes already."""
    theirs = [tuple(source.excluded.get(series.path.name, ())) for series in scan.series]
    if scan.excluded and theirs != [series.excluded for series in scan.series]:
        raise InputError(
            f"{source.path} was fitted to other volumes than {scan.exclusion_lists[0]} leaves. "
            "Invert again, without --solutions."
        )
    pairs = zip(scan.series, theirs, strict=True)
    return replace(scan, series=tuple(replace(series, excluded=own) for series, own in pairs))


def _open_source(path: Path, scan: Scan, dimensions: Dimensions) -> Inversion:
    if mddmri.is_mddmri_folder(path):
        source: Inversion = mddmri.open_solutions(path, scan, dimensions)
    else:
        source = open_saved(find_saved(path, scan), scan)
    low, high = frequency_band(scan.acquisition)
    if source.dimensions.frequency and not low < high:
        raise InputError(
            f"{source.files[0]} holds diffusion that depends on frequency, but "
            f"{scan.series[0].path} has no spectra of several frequencies. Import the scan with "
            "the xps.mat that was fitted, with its btomega or waveforms."
        )
    return source


def _adopt(source: Inversion, settings: Settings, warnings: list[Finding]) -> tuple[Settings, dict]:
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
            Finding(
                "solutions",
                "The solutions were fitted with ideal pulses, and so all maps of T1 are. For a "
                "scanner's real pulses, invert again, without --solutions.",
            )
        )
    for name in known:
        if getattr(settings, name) not in (getattr(default, name), getattr(adopted, name)):
            warnings.append(
                Finding(
                    "solutions",
                    f"--{name.replace('_', '-')} has no effect with --solutions: "
                    f"they were made with {getattr(adopted, name)}.",
                )
            )
    if stored.get("method", settings.method) != settings.method:
        warnings.append(
            Finding(
                "solutions",
                f"The solutions were made with --method {stored['method']}, "
                f"and are clustered with --method {settings.method}.",
            )
        )
    unknown = inversion - known.keys()
    return adopted, {name: value for name, value in asdict(adopted).items() if name not in unknown}
