"""Writes a phantom as a BIDS dataset, with its truth as a derivative."""

from dataclasses import replace
from datetime import datetime, timedelta
from pathlib import Path
from typing import Any

import numpy as np

from bids_mcdpc._version import __version__
from bids_mcdpc.core.findings import InputError
from bids_mcdpc.core.quantities import QUANTITIES
from bids_mcdpc.derivatives import outputs
from bids_mcdpc.io.atomic import replacing, write_json, write_text
from bids_mcdpc.io.bids.encoding import SAME_TE
from bids_mcdpc.io.images import write_nifti
from bids_mcdpc.io.importing import (
    series_folder,
    write_description,
    write_raw_scan,
    write_raw_series,
)
from bids_mcdpc.io.text import column, write_described
from bids_mcdpc.io.tractograms import tck_bytes
from bids_mcdpc.method.tissue.compartments import sm_names
from bids_mcdpc.physics.acquisition import Acquisition
from bids_mcdpc.physics.components import quantity_names
from bids_mcdpc.physics.relaxation import choose_dimensions, frequency_band
from bids_mcdpc.simulate.brain import (
    TRACTS,
    Brain,
    Scanner,
    true_streamlines,
)
from bids_mcdpc.simulate.phantoms import Phantom
from bids_mcdpc.simulate.tissue import SPIN_ECHO, PulseSequence
from bids_mcdpc.simulate.whole_brain import TRUE_VALUES, WholeBrain
from bids_mcdpc.tracts.streamlines import Streamlines

S0 = 1000.0
AFFINE = np.diag([2.0, 2.0, 2.0, 1.0])  # the phantom's axes are the scanner's
MOTION = 1.5  # of a head, in mm and degrees
TRUTH = Path("derivatives", "truth")


def rescans(count: int, seed: int) -> list[tuple[str | None, int]]:
    """The label of each of a subject's sessions, and the seed of its noise and motion."""
    later = np.random.default_rng([seed, 1]).integers(2**62, size=count - 1).tolist()
    return [(str(n) if count > 1 else None, own) for n, own in enumerate([seed, *later], 1)]


def write_phantom(
    bids_dir: Path,
    subject: str,
    phantom: Phantom,
    acquisition: Acquisition,
    snr: float,
    seed: int,
    sequence: PulseSequence = SPIN_ECHO,
    session: str | None = None,
) -> Path:
    """Add a scan to a dataset, new or not. Returns the folder of its truth."""
    prefix = _claim(bids_dir, subject, session)
    data = S0 * phantom.image(acquisition, snr, seed, sequence)
    _write_b1(bids_dir, prefix, sequence, phantom.shape, AFFINE)
    return _write(bids_dir, prefix, phantom, data, AFFINE, acquisition, _metadata(snr, seed))


def write_head(
    bids_dir: Path,
    subject: str,
    brain: Brain,
    acquisition: Acquisition,
    snr: float,
    seed: int,
    sequence: PulseSequence = SPIN_ECHO,
    session: str | None = None,
    motion: float = MOTION,
    sidecar: dict[str, Any] | None = None,
) -> Path:
    """The same for a head that moves. Its truth also has each tract's streamlines, and labels."""
    prefix = _claim(bids_dir, subject, session)
    scanner = Scanner(snr=snr, motion=motion, truncated=True, sequence=sequence)
    data = S0 * scanner.scan(brain, acquisition, seed)
    _write_b1(bids_dir, prefix, sequence, brain.shape, brain.affine)
    metadata = _metadata(snr, seed) | {"PhaseEncodingDirection": "j"} | (sidecar or {})
    folder = _write(bids_dir, prefix, brain, data, brain.affine, acquisition, metadata)
    for tract in TRACTS[:-2]:
        _write_tck(folder / f"{prefix}_{tract}.tck", Streamlines.of(true_streamlines(brain, tract)))
    shares = brain.regions.tracts
    labels = (1 + shares.argmax(axis=3)) * (shares.max(axis=3) > 0.9)
    with replacing(folder / f"{prefix}_dseg.nii.gz") as partial:
        write_nifti(partial, labels[None].astype(np.float32), brain.shape, brain.affine)
    rows = "".join(f"{index}\t{name}\n" for index, name in enumerate(TRACTS, 1))
    write_text(folder / f"{prefix}_dseg.tsv", f"index\tname\n{rows}")
    return folder


def write_whole_brain(
    bids_dir: Path,
    subject: str,
    brain: WholeBrain,
    acquisition: Acquisition,
    snr: float,
    seed: int,
    sequence: PulseSequence = SPIN_ECHO,
    session: str | None = None,
    sidecar: dict[str, Any] | None = None,
) -> Path:
    """The same for a brain on the atlas. Its truth has each named bundle's course and means."""
    prefix = _claim(bids_dir, subject, session)
    data = S0 * brain.image(acquisition, snr, seed, sequence)
    _write_b1(bids_dir, prefix, sequence, brain.shape, brain.affine)
    metadata = _metadata(snr, seed) | (sidecar or {})
    folder = _write(bids_dir, prefix, brain, data, brain.affine, acquisition, metadata)
    rows, columns = list(brain.bundle_truth()), {"bundle": column("Its name in the atlas")}
    for name in TRUE_VALUES:
        text, units = QUANTITIES[name].text, QUANTITIES[name].units
        columns[name] = column(f"The mean {text} of the fibres along its course", units)
        columns[f"{name}_own"] = column(f"The {text} of its own tissue", units)
    write_described(folder / f"{prefix}_bundles.tsv", columns, rows)
    for name in (row["bundle"] for row in rows):
        _write_tck(folder / f"{prefix}_{name}.tck", brain.streamlines(name))
    return folder


def _write_tck(path: Path, lines: Streamlines) -> None:
    with replacing(path) as partial:
        partial.write_bytes(tck_bytes(lines))


def _write_b1(
    bids_dir: Path,
    prefix: str,
    sequence: PulseSequence,
    shape: tuple[int, ...],
    affine: np.ndarray,
) -> None:
    """A transmit field that is not nominal comes with its map, in per cent."""
    if sequence.b1 != 1:
        stem = bids_dir.joinpath(*prefix.split("_"), "fmap", f"{prefix}_TB1map")
        write_json(stem.with_suffix(".json"), {"Units": "percent"})
        with replacing(stem.with_suffix(".nii.gz")) as partial:
            write_nifti(partial, [np.full(shape, 100 * sequence.b1)], shape, affine)


def _metadata(snr: float, seed: int) -> dict[str, Any]:
    return {"Simulation": {"S0": S0, "NoiseSD": S0 / snr, "Seed": seed}}


def _claim(bids_dir: Path, subject: str, session: str | None) -> str:
    """Returns the start of the scan's file names. A first session claims the whole subject."""
    names = [f"sub-{subject}", *([f"ses-{session}"] if session else [])]
    own = Path(*names[: 1 if session == "1" else 2])
    for folder in (bids_dir / own, bids_dir / TRUTH / own):
        if folder.exists():
            raise InputError(f"{folder} exists already. Choose another --participant-label.")
    write_description(bids_dir, "Simulated fibre phantom")
    if not any(bids_dir.glob("README*")):
        write_text(
            bids_dir / "README",
            "Simulated by bids-mcdpc-simulate: sums of axially symmetric diffusion tensors with\n"
            "relaxation and Rician noise. The true fibres are in derivatives/truth.\n",
        )
    return "_".join(names)


def _write(
    bids_dir: Path,
    prefix: str,
    phantom: Phantom | Brain | WholeBrain,
    data: np.ndarray,
    affine: np.ndarray,
    acquisition: Acquisition,
    metadata: dict[str, Any],
) -> Path:
    same_echo = {SAME_TE: True} if acquisition.te is None else {}
    write_raw_scan(bids_dir, prefix, data, affine, acquisition, metadata | same_echo)
    _write_truth(bids_dir / TRUTH, prefix, phantom, affine, acquisition)
    return series_folder(bids_dir / TRUTH, f"{prefix}_dwi")


def _write_truth(
    truth_dir: Path,
    prefix: str,
    phantom: Phantom | Brain | WholeBrain,
    affine: np.ndarray,
    acquisition: Acquisition,
) -> None:
    dimensions, stated = choose_dimensions(acquisition)[0], dict[str, Any]()
    if dimensions.frequency and isinstance(phantom, Phantom):
        stated["frequencies"] = tuple(frequency_band(acquisition).tolist())
    description = {"Name": "True fibres", "BIDSVersion": "1.10.0", "DatasetType": "derivative"}
    made_by = [{"Name": "bids-mcdpc-simulate", "Version": __version__}]
    write_json(truth_dir / "dataset_description.json", description | {"GeneratedBy": made_by})
    write_text(truth_dir / ".bidsignore", "*_dwimap.*\n*.tck\n*_dseg.*\n*_bundles.*\n")
    in_signal = ("count", "direction", "weight", *quantity_names(dimensions), *sm_names(dimensions))
    for key, values in phantom.truth(**stated).items():
        if key.param not in in_signal:
            continue
        stem = series_folder(truth_dir, f"{prefix}_dwi") / outputs.map_stem(prefix, key)
        volumes = values.reshape(len(values), -1).T.reshape(-1, *phantom.shape)
        with replacing(stem.with_suffix(".nii.gz")) as partial:
            write_nifti(partial, volumes, phantom.shape + values.shape[1:], affine)
        row = outputs.ROWS[key]
        quantity = QUANTITIES[key.param]
        text = f"{row.text.format(quantity.text)}, as simulated."
        units = {"Units": quantity.units} if quantity.units else {}
        write_json(
            stem.with_suffix(".json"),
            {"Description": text, **units, **{key.title(): own for key, own in stated.items()}},
        )


# --- Writes the scan of a simulated head as a raw BIDS dataset, as a scanner's export would be.

_START = datetime(2000, 1, 1, 9)
_PAUSE = 15.0  # s between series


def write_brain(
    bids_dir: Path,
    subject: str,
    brain: Brain,
    scanner: Scanner,
    acquisition: Acquisition,
    seed: int = 0,
) -> None:
    """A series for each run of equal times, and a reversed b=0 if the images are distorted.

    The acquisition must have repetition times.
    """
    if acquisition.tr is None:
        raise ValueError("The protocol needs repetition times, which tell when each series starts")
    write_description(bids_dir, "Simulated head")
    data = S0 * scanner.scan(brain, acquisition, seed)
    shared: dict[str, Any] = {
        "PhaseEncodingDirection": "j",
        "PartialFourier": scanner.partial_fourier,
    }
    if scanner.readout:
        shared |= {"TotalReadoutTime": scanner.readout, "B0FieldIdentifier": "pepolar"}
        first = acquisition.select(slice(1))
        first = replace(first, btensors=0 * first.btensors, spectra=None)
        opposite = S0 * replace(scanner, readout=-scanner.readout).scan(brain, first, seed + 1)
        times = {"EchoTime": first.te, "RepetitionTime": first.tr}
        own = {key: float(time[0]) for key, time in times.items() if time is not None}
        sidecar = shared | own | {"PhaseEncodingDirection": "j-"}
        stem = f"sub-{subject}_dir-AP_epi"
        write_raw_series(bids_dir, stem, opposite[..., 0], brain.affine, None, sidecar)
        shared["B0FieldSource"] = "pepolar"
    ends = np.flatnonzero(np.diff(acquisition.time_sets)) + 1
    for run, volumes in enumerate(np.split(np.arange(len(acquisition)), ends)):
        start = _START + timedelta(seconds=float(acquisition.tr[: volumes[0]].sum()) + run * _PAUSE)
        sidecar = shared | {"AcquisitionTime": start.strftime("%H:%M:%S.%f")}
        stem, part = f"sub-{subject}_run-{run + 1:02d}_dwi", acquisition.select(volumes)
        write_raw_series(bids_dir, stem, data[..., volumes], brain.affine, part, sidecar)
