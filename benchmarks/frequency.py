"""Diffusion that depends on frequency, in cylinders and spheres, against the truth.

    python -m benchmarks.frequency [--tables NAME ...] [--voxels N] [--xps FILE]

Biases are medians in per cent. In brackets stands the per cent of 90% intervals that hold.
"""

import argparse
import time
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
from scipy.optimize import nnls
from threadpoolctl import threadpool_limits

from benchmarks.tables import percent, print_chosen, print_header, print_row
from bids_mcdpc import Acquisition, Settings
from bids_mcdpc.core.quantities import MapKey
from bids_mcdpc.io.mddmri import read_xps
from bids_mcdpc.physics.components import WEIGHT, diso
from bids_mcdpc.physics.relaxation import frequency_band
from bids_mcdpc.physics.spectra import OMEGAS
from bids_mcdpc.pipeline.arrays import fit_voxels
from bids_mcdpc.simulate.planning import Score, score_tissue
from bids_mcdpc.simulate.protocols import protocol
from bids_mcdpc.simulate.tissue import (
    Bundle,
    Tissue,
    crossing_frames,
    noisy_voxels,
    round_cells,
    voxel_of,
    white_matter,
)

SETTINGS = Settings(random_seed=4051)
IGNORING = replace(SETTINGS, frequency_dependence="off")
CLINICAL, PRECLINICAL = protocol("frequency-clinical"), protocol("frequency-preclinical")
RADII = (0.3, 2.0)
FIXED = Bundle(0.55, 1.0, 0.9, 0.4, t2axon=0.04, t2extra=0.025, t1axon=0.6, t1extra=0.7, odi=0.05)


def fixed_crossing(
    rng: np.random.Generator, radius: tuple[float, ...] = RADII, odi: float = FIXED.odi
) -> Tissue:
    tissue = voxel_of([replace(FIXED, odi=odi)] * 2, np.ones(2), crossing_frames(rng, 2), water=0)
    return replace(tissue, radius=radius)


def living_crossing(rng: np.random.Generator, radius: tuple[float, ...] = (0.5, 3.0)) -> Tissue:
    return replace(white_matter(rng, 2), radius=radius)


def among_cells(rng: np.random.Generator) -> Tissue:
    """A fifth of the voxel is round cells, whose dependence on frequency the axons must not get."""
    tissue, cells = fixed_crossing(rng), round_cells(5.0, 1.0).rest[:1]
    cells[:, 5:] = 1 / FIXED.t2axon, 1 / FIXED.t1axon, 0.25
    return replace(tissue, rest=cells, cells=5.0)


def _dtd(score: Score, name: str, desc: str = "median") -> np.ndarray:
    return score.maps[MapKey("dtd", name, desc)]


def cells(parsed: argparse.Namespace) -> None:
    """30% round cells, under three clinical waveforms at SNR 50."""
    print_header("Radius, µm", "D(ω)", "µFA", "Diso", "`disoslope`", "Voxels with a fibre")
    low, high = frequency_band(CLINICAL)
    for radius in (5.0, 6.5, 8.0):
        tissue = round_cells(radius)
        first, last = (diso(own) @ own[:, WEIGHT] for own in map(tissue.components_at, (low, high)))
        for settings in (IGNORING, SETTINGS):
            score = score_tissue(tissue, CLINICAL, 50, parsed.voxels, settings)
            fitted = settings is SETTINGS
            slope = np.median(_dtd(score, "disoslope")) if fitted else np.nan
            biases = np.median(_dtd(score, "diso")) / first, slope * (high - low) / (last - first)
            print_row([
                radius, "fitted" if fitted else "ignored", f"{np.median(_dtd(score, 'ufa')):.2f}",
                *(percent(ratio - 1, 0, "+") for ratio in biases), percent(score.invented, 0),
            ])  # fmt: skip


def _cases(parsed: argparse.Namespace) -> Iterator[tuple[str, Callable, Acquisition, float]]:
    real = read_xps(parsed.xps)[0]
    yield "Fixed, 809 volumes", fixed_crossing, real, 200
    yield "The same, undispersed", partial(fixed_crossing, odi=1e-3), real, 200
    yield "The same, among cells", among_cells, real, 200
    yield "Living, `frequency-preclinical`", living_crossing, PRECLINICAL, 100


def axons(parsed: argparse.Namespace) -> None:
    """Thin and wide axons that cross. A slope is in per cent of the wide axons' true one."""
    print_header("Tissue", "D(ω)", "Radius, µm", "Found", "`t2axon`", "`faxon`", "`dperp`", "Slope")
    for row, (title, tissue, acquisition, snr) in enumerate(_cases(parsed)):
        for settings in (IGNORING, SETTINGS)[bool(row) :]:
            score = score_tissue(tissue, acquisition, snr, parsed.voxels, settings)
            for fibre, radius in enumerate(np.ravel(score.tissues[0].radius)):
                own, fitted = score.true_fibre == fibre, settings is SETTINGS
                values = [_bias(score, name, own) for name in ("t2axon", "faxon")]
                for name in ("dperp", "dperpslope"):
                    values.append(_share_of_wide(score, name, own) if fitted else "")
                found = percent(own.sum() / parsed.voxels, 0)
                print_row([title, "fitted" if fitted else "ignored", radius, found, *values])


def _held(score: Score, name: str, own: np.ndarray) -> str:
    true, lower, upper = score.true(name), score.fitted(name, "lower"), score.fitted(name, "upper")
    return percent(np.mean(((lower <= true) & (true <= upper))[own]), 0)


def _bias(score: Score, name: str, own: np.ndarray) -> str:
    return f"{percent(np.median(score.errors(name)[own]), 1, '+')} ({_held(score, name, own)})"


def _share_of_wide(score: Score, name: str, own: np.ndarray) -> str:
    wide = np.median(score.true(name)[score.true_fibre == 1])
    return f"{percent(np.median(score.fitted(name)[own]) / wide, 0)} ({_held(score, name, own)})"


def unrestricted(parsed: argparse.Namespace) -> None:
    """The same tissues without walls. Slopes are in µm²/ms for each 1000 Hz."""
    print_header(
        "Tissue", "`disoslope`", "Within 1.22 IQR of 0", "`dperpslope`", "`t2axon`", "`faxon`"
    )
    real = read_xps(parsed.xps)[0]
    for title, tissue, acquisition, snr in (
        ("Cells, `frequency-clinical`", round_cells(0), CLINICAL, 50),
        ("Living, `frequency-clinical`", partial(white_matter, count=2), CLINICAL, 50),
        ("Living, `frequency-preclinical`", partial(white_matter, count=2), PRECLINICAL, 100),
        ("Fixed, 809 volumes", partial(fixed_crossing, radius=(0, 0)), real, 200),
    ):
        score = score_tissue(tissue, acquisition, snr, parsed.voxels, SETTINGS)
        slope, iqr = _dtd(score, "disoslope"), _dtd(score, "disoslope", "iqr")
        row = [
            title,
            f"{1000 * np.median(slope):+.2f}",
            percent(np.mean(abs(slope) < 1.22 * iqr), 0),
        ]
        if len(every := np.ones(len(score.voxel), bool)):
            held = _held(score, "dperpslope", every)
            row.append(f"{1000 * np.median(score.fitted('dperpslope')):+.2f} ({held})")
            names = ("t2axon", "faxon")
            row += [
                _bias(score, name, every) if MapKey("sm", name, "median") in score.maps else ""
                for name in names
            ]
        print_row(row + [""] * (6 - len(row)))


# --- Time. The plain inversion is the paper's search, with Lorentzian components, in SciPy.

_LOW = np.array([0.05, 0.05, 0.05, 30, 30, 1, 0.1])  # D∥, D⊥, D0, Γ∥, Γ⊥, R2, R1
_HIGH = np.array([5, 5, 5, 1e5, 1e5, 100, 10])


def _plain_kernel(volumes: Acquisition, omegas: np.ndarray, spectra: np.ndarray, rows: np.ndarray):
    axial, radial, d0, *rates, r2, r1, theta, phi = rows.T[..., None]
    u = np.hstack([np.sin(theta) * np.cos(phi), np.sin(theta) * np.sin(phi), np.cos(theta)])
    along, across = (
        d0 - (d0 - still) / (1 + (omegas / rate) ** 2)
        for still, rate in zip((axial, radial), rates, strict=True)
    )
    outer = (u[:, :, None] * u[:, None]).reshape(-1, 1, 9)
    tensors = (along - across)[..., None] * outer + across[..., None] * np.eye(3).ravel()
    exponent = tensors.reshape(len(rows), -1) @ spectra.T + r2 * volumes.te
    return (np.exp(-exponent) * (1 - np.exp(-r1 * volumes.tr))).T


def _plain_solution(acquisition: Acquisition, signal: np.ndarray, rng: np.random.Generator) -> None:
    picks = rng.integers(len(signal), size=len(signal))
    volumes, used = acquisition.select(picks), acquisition.spectra.any(axis=(0, 2, 3))
    spectra = volumes.spectra[:, used].reshape(len(picks), -1)

    def survivors(*parts: np.ndarray) -> np.ndarray:
        rows = np.vstack(parts)
        columns = _plain_kernel(volumes, OMEGAS[used], spectra, rows)
        weights = nnls(columns, signal[picks], maxiter=30 * len(rows))[0]
        return rows[np.argsort(-weights)[: np.count_nonzero(weights)]]

    kept = np.empty((0, 9))
    for _ in range(20):
        angles = np.arccos(rng.uniform(-1, 1, 200)), rng.uniform(0, 2 * np.pi, 200)
        kept = survivors(
            kept, np.column_stack([_LOW * (_HIGH / _LOW) ** rng.random((200, 7)), *angles])
        )
    for _ in range(20):
        mutants = kept[((len(kept[:20]) - 1) * np.linspace(0, 1, 200) ** 3).astype(int)]
        mutants[:, :7] = np.clip(mutants[:, :7] * rng.normal(1, 0.1, (200, 7)), _LOW, _HIGH)
        mutants[:, 7:] += rng.normal(0, 0.2 * np.pi, (200, 2))
        kept = survivors(kept[:20], mutants)


def _seconds(work: Callable[[], object]) -> float:
    start = time.process_time()
    work()
    return time.process_time() - start


def speed(parsed: argparse.Namespace) -> None:
    """CPU ms a voxel from the signal to the fibres, with and without the same scan's spectra."""
    print_header("Protocol", "Without", "With", "Ratio", "SciPy, the inversion alone", "Ratio")
    for title, tissue, acquisition, snr in (
        ("`frequency-clinical`", living_crossing, CLINICAL, 50),
        ("`frequency-preclinical`", living_crossing, PRECLINICAL, 100),
        ("809 volumes", fixed_crossing, read_xps(parsed.xps)[0], 200),
    ):
        voxels, each = noisy_voxels(tissue, acquisition, snr, parsed.voxels)[0], []
        for own in (replace(acquisition, spectra=None), acquisition):
            work = partial(fit_voxels, voxels, own, SETTINGS, 1)
            each.append(1000 * min(_seconds(work) for _ in range(3)) / len(voxels))
        rng = np.random.default_rng(0)
        plain = [
            partial(_plain_solution, acquisition, signal, rng) for signal in voxels.signals[:3]
        ]
        scipy = 1000 * SETTINGS.n_bootstraps * np.mean([_seconds(work) for work in plain])
        ratios = f"{each[1] / each[0]:.1f}", f"{scipy:.0f}", f"{scipy / each[1]:.0f}"
        print_row([title, f"{each[0]:.1f}", f"{each[1]:.1f}", *ratios])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--voxels", type=int, default=100)
    parser.add_argument("--xps", type=Path, default="../shared/protocols/frequency_809_xps.mat")
    with threadpool_limits(1):
        print_chosen(parser, cells, axons, unrestricted, speed)
