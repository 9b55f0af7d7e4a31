"""Scans as scanners and other pipelines deliver them, through ``fit`` and against the truth.

    python -m benchmarks.real_scans [--tables NAME ...] [--voxels N] [--shared DIR]

A cell is the median bias in per cent, then the per cent of 90% intervals that hold the truth.
The table of denoisers needs MRtrix, and scikit-learn for Patch2Self.
"""

import argparse
import warnings
from collections import defaultdict
from importlib.util import find_spec
from pathlib import Path

import numpy as np
from scipy.spatial.transform import Rotation

from benchmarks.other_pipelines import dwidenoise, moved, slab, upsampled, without_floor
from benchmarks.tables import percent, print_header, print_row
from bids_mcdpc import Acquisition, Settings, fit
from bids_mcdpc.core.quantities import MapKey
from bids_mcdpc.io.bids.dataset import find_scans
from bids_mcdpc.io.bids.scan import iter_joined
from bids_mcdpc.simulate.planning import Score
from bids_mcdpc.simulate.protocol_files import read_protocol
from bids_mcdpc.simulate.protocols import protocol
from bids_mcdpc.simulate.tissue import SPIN_ECHO, PulseSequence, add_noise, white_matter

SETTINGS = Settings(n_bootstraps=24)
SLABS, SLAB_SHAPE = 8, (9, 9, 7)


def fitted(data, acquisition, mask=None, **given):
    """The maps of the voxels in the mask, and the codes of the findings."""
    with warnings.catch_warnings(action="ignore"):
        result = fit(data, acquisition, mask, SETTINGS, n_threads=1, **given)
    rows = np.ones(data.shape[:-1], bool) if mask is None else mask
    maps = {MapKey(*name): result.map(*name)[rows] for name in result.names}
    return maps, {finding.code for finding in result.findings}


def scanned(acquisition, bundles, count, snr=100, sequence=SPIN_ECHO, deviations=None):
    rng = np.random.default_rng(bundles)
    tissues = [white_matter(rng, bundles) for _ in range(count)]
    own = [acquisition] * count
    if deviations is not None:
        own = [acquisition.rotated(np.eye(3) + deviation) for deviation in deviations]
    clean = [tissue.signal(one, sequence) for tissue, one in zip(tissues, own, strict=True)]
    return add_noise(np.array(clean), 1 / snr, rng), tissues


def cell(score, name):
    if MapKey("mcdpc", name[:2], "median") not in score.maps and name[:2] in ("t1", "t2"):
        return ""
    return f"{percent(score.bias(name), 1, '+')} / {percent(score.coverage(name), 0)}"


def _dipy(raw, acquisition, sigma):
    from dipy.denoise.localpca import localpca, mppca
    from dipy.denoise.nlmeans import nlmeans
    from dipy.denoise.patch2self import patch2self

    yield "DIPY `mppca`", mppca(raw, patch_radius=3)
    yield "DIPY `localpca`", localpca(raw, sigma=sigma, suppress_warning=True)
    yield "DIPY `nlmeans`", nlmeans(raw, sigma, block_radius=2, num_threads=1)
    if find_spec("sklearn"):
        for version in (1, 3):
            image = patch2self(raw, 1000 * acquisition.b, version=version)
            yield f"DIPY `patch2self`, version {version}", image


def _versions(raw, acquisition, snr, dipy):
    """Each one's name, image and noise map, and whether it is fitted without that map too."""
    data, noise = dwidenoise(raw)
    yield "As measured", raw, None, True
    yield "Only interpolated", moved(raw), None, True
    yield "`dwidenoise`", data, noise, True
    yield "And √(S² − σ²)", without_floor(data, noise, "squares"), noise, False
    yield "And the Rice mean inverted", without_floor(data, noise, "removed"), noise, False
    yield "And interpolated", moved(data), noise, True
    yield "And upsampled twofold", upsampled(data), upsampled(noise), False
    for name, image in _dipy(raw, acquisition, 1 / snr) if dipy else ():
        yield name, image, noise, True


def _denoised(count, snr, dipy):
    acquisition, found = protocol("designed"), defaultdict(list)
    for seed in range(SLABS):
        phantom = slab(SLAB_SHAPE, 1 + seed % 2, seed)
        ids = np.sort(
            np.random.default_rng(seed).choice(len(phantom.tissues), count // SLABS, False)
        )
        for name, data, noise, both in _versions(
            phantom.image(acquisition, snr, seed), acquisition, snr, dipy
        ):
            mask = np.zeros(data.shape[:3], bool)
            step = 1 + (mask.shape != SLAB_SHAPE)
            mask[::step, ::step][np.unravel_index(ids, SLAB_SHAPE)] = True
            for given in [None] * both + [noise] * (noise is not None):
                maps, said = fitted(data, acquisition, mask, noise_map=given)
                tissues = [phantom.tissues[i] for i in ids]
                found[name, given is not None].append((maps, tissues, "denoised" in said))
    for (name, given), runs in found.items():
        if dipy and "DIPY" not in name:
            continue
        maps = {key: np.concatenate([run[0][key] for run in runs]) for key in runs[0][0]}
        score = Score(maps, [tissue for run in runs for tissue in run[1]])
        told = "" if given else f"{sum(run[2] for run in runs)} of {SLABS}"
        values = [cell(score, value) for value in ("t2axon", "odi")]
        print_row([name, snr, "yes" * given, told, percent(score.right_count, 0), *values])


def denoised(count, shared, dipy=False):
    print_header("Data", "SNR", "Noise map", "Warned", "Right count", "`t2axon`", "`odi`")
    _denoised(count, 50, dipy)


def dipy(count, shared):
    denoised(count, shared, dipy=True)


def _pulse_rows(name, acquisition, sequence, count, **given):
    cells = []
    for bundles in (1, 2):
        data, tissues = scanned(acquisition, bundles, count, sequence=sequence)
        maps, said = fitted(data, acquisition, **given)
        score = Score(maps, tissues)
        cells += [cell(score, "t1axon") + " (artefacts!)" * ("residuals" in said)]
    found = maps.get(MapKey("sm", "efficiency"))
    efficiency = "" if found is None else f"{np.median(found):.2f}"
    print_row([name, *cells, cell(score, "t2axon"), efficiency])


def pulses(count, shared):
    print_header("Scan", "`t1axon`, one bundle", "Two", "`t2axon`, two", "Efficiency found")
    saturation, inversion = protocol("saturation"), protocol("inversion")
    _pulse_rows("`saturation`, with `--pulses ideal`", saturation, SPIN_ECHO, count, pulses="ideal")
    _pulse_rows("`saturation`, B1 0.8 unknown", saturation, PulseSequence(b1=0.8), count)
    for b1 in (0.7, 1, 1.3):
        _pulse_rows(f"`saturation`, B1 {b1}", saturation, PulseSequence(b1=b1), count, b1=b1)
    both = protocol("saturation-t2")
    _pulse_rows("`saturation-t2`, B1 0.8", both, PulseSequence(b1=0.8), count, b1=0.8)
    for efficiency, b1 in ((1, 1), (0.93, 1.3), (0.7, 0.7)):
        name = f"`inversion`, ε {efficiency}, B1 {b1} unknown"
        _pulse_rows(name, inversion, PulseSequence(b1=b1, efficiency=efficiency), count)
    if (mudi := shared / "protocols/mudi_1344.tsv").exists():
        sequence = PulseSequence(efficiency=0.95)
        _pulse_rows("MUDI, ε 0.95", read_protocol(str(mudi), []), sequence, count // 2)


def transfer(count, shared):
    """A second pool of a quarter of the water's size. The truth is the pools' slow joint T1."""
    print_header("Scan", "`t1axon`, one bundle", "Two", "`t2axon`, two", "Efficiency found")
    inversion = protocol("inversion")
    late = Acquisition(inversion.btensors, inversion.te, 6.0, np.maximum(inversion.ti, 0.3))
    sequence = PulseSequence(efficiency=0.95, bound=0.25)
    _pulse_rows("`saturation`", protocol("saturation"), sequence, count, b1=1)
    _pulse_rows("`inversion`, from a TI of 150 ms", inversion, sequence, count)
    _pulse_rows("The same from 300 ms", late, sequence, count)
    if (mudi := shared / "protocols/mudi_1344.tsv").exists():
        _pulse_rows("MUDI, from 20 ms", read_protocol(str(mudi), []), sequence, count // 2)


def gradients(count, shared):
    """7% on the diagonal of L, and 4% of scatter in all its terms."""
    print_header("Bundles", "Gradients", "Right count", "Axis", "`diso`", "`daxon`", "`t2axon`")
    acquisition = protocol("designed")
    deviations = 0.07 * np.eye(3) + np.random.default_rng(0).normal(0, 0.04, (count, 3, 3))
    cases = {
        "Linear": (None, None),
        "Deviating": (deviations, None),
        "Deviating, with `grad_dev`": (deviations, deviations),
    }
    for bundles in (1, 2):
        for name, (calibration, given) in cases.items():
            data, tissues = scanned(acquisition, bundles, count, 200, deviations=calibration)
            score = Score(fitted(data, acquisition, grad_dev=given)[0], tissues)
            values = [cell(score, value) for value in ("diso", "daxon", "t2axon")]
            print_row(
                [
                    bundles,
                    name,
                    percent(score.right_count, 0),
                    f"{score.error('axis'):.1f}°",
                    *values,
                ]
            )


def shells(b_values, count=60, **times):
    """Linear shells, each with a b=0 image and times of its own."""
    b = np.concatenate([[0] + [shell] * count for shell in b_values])
    axes = Rotation.random(len(b), rng=0).apply([0, 0, 1])
    each = {name: np.repeat(t, count + 1) if np.ndim(t) else t for name, t in times.items()}
    return Acquisition.from_gradients(b, axes, **each)


def times(count, shared):
    """Shells of b = 700, 1400 and 2100, at echo times of 75, 92 and 104 ms."""
    print_header("Echo times", "Bundles", "Warned", "`t2`", "`diso`")
    own = shells([700, 1400, 2100], te=[0.075, 0.092, 0.104])
    mixed = Acquisition(own.btensors, np.random.default_rng(0).permutation(own.te))
    for name, acquisition in {"One for each shell": own, "Dealt out over all": mixed}.items():
        for bundles in (1, 2):
            data, tissues = scanned(acquisition, bundles, count, 200)
            maps, said = fitted(data, acquisition)
            values = [cell(Score(maps, tissues), value) for value in ("t2", "diso")]
            print_row([name, bundles, "yes" if "confounded-rate" in said else "no", *values])


def callosum(count, shared):
    """The whole image. White matter is where the distribution's thin fraction is over 0.4."""
    titles = "Fibre 1 above 3.2 µm²/ms", "Above 2.95", "Median `daxon`", "White matter with a fibre"
    print_header("Voxels with a fibre", *titles)
    (scan,) = find_scans(shared / "data/callosum", preprocessed=True).scans
    maps = fitted(np.stack(list(iter_joined(scan)), axis=-1), scan.acquisition)[0]
    found = maps[MapKey("mcdpc", "count")] > 0
    daxon = maps[MapKey("sm", "daxon", "median")][found, 0]
    fast = [percent(np.mean(daxon > limit)) for limit in (3.2, 2.95)]
    kept = found[maps[MapKey("dtd", "fthin", "median")] > 0.4].mean()
    print_row([found.sum(), *fast, f"{np.median(daxon):.2f}", percent(kept)])


TABLES = {f.__name__: f for f in (denoised, dipy, pulses, transfer, gradients, times, callosum)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tables", nargs="+", choices=TABLES, default=list(TABLES))
    parser.add_argument("--voxels", type=int, default=160)
    parser.add_argument("--shared", type=Path, default=Path("../shared"))
    parsed = parser.parse_args()
    for table in parsed.tables:
        TABLES[table](parsed.voxels, parsed.shared)
