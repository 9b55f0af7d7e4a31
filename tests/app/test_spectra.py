"""Scans with spectra, from md-dmri's files through a dataset to maps and tables."""

import json
import shutil
import subprocess

import nibabel as nib
import numpy as np
import pytest

from bids_mcdpc import Acquisition, open_fit
from bids_mcdpc.cli import bundles, importer
from bids_mcdpc.core.findings import InputError
from bids_mcdpc.core.settings import Settings
from bids_mcdpc.io.images import bvec_to_scanner
from bids_mcdpc.io.mddmri import read_xps
from bids_mcdpc.physics.spectra import GYROMAGNETIC_RATIO
from bids_mcdpc.pipeline.plan import plan_scan
from bids_mcdpc.simulate.phantoms import walls
from bids_mcdpc.simulate.protocols import protocol, sine_waveform
from tests.command import Study, angles
from tests.findings import found
from tests.io.datasets import only_scan, refusal
from tests.io.matlab_files import bt, write_mat

OBLIQUE = np.array([[0, 1.6, 1.2, 0], [2, 0, 0, 0], [0, 1.2, -1.6, 0], [0, 0, 0, 1]])
DT, N = 1e-4, 150
TURNS = np.linalg.qr(np.random.default_rng(0).normal(size=(48, 3, 3)))[0]
KINDS = [(k, b) for k in ((1,), (4,), (1, 2, 3)) for b in (50, 1000, 2000, 3000)] * 4
GRADIENTS = np.array([sine_waveform(0.02, *kind) for kind in KINDS]) @ TURNS
PLAYED = Acquisition.from_waveforms(GRADIENTS, DT)


def btomega():
    """As md-dmri defines it: (volumes, frequencies, 3, 3) in s/m², and the step in rad/s."""
    q = GYROMAGNETIC_RATIO * DT * (np.cumsum(GRADIENTS, axis=1) - GRADIENTS / 2)
    q = np.fft.rfft(q, 2000, axis=1)[:, :N]
    spectra = 2 * DT / 2000 * np.real(q[..., None] * q[..., None, :].conj())
    spectra[:, 0] /= 2
    return spectra, 2 * np.pi / (2000 * DT)


def xps(kind):
    if kind == "btomega":
        spectra, step = btomega()
        terms = bt(spectra / 1e9).reshape(len(spectra), N, 6).swapaxes(1, 2)
        fields = {"btomega": terms.reshape(len(spectra), -1), "domega": step}
    else:
        fields = {f"gwf_{axis}": GRADIENTS[..., i] for i, axis in enumerate("xyz")}
        fields["gwf_t"] = np.tile(DT * np.arange(200), (len(GRADIENTS), 1))
    return {"bt": bt(PLAYED.btensors), "te": 0.03} | fields


def imported(study, fields, data=None):
    data = np.random.default_rng(0).random((2, 2, 1, 48)) + 1 if data is None else data
    nib.Nifti1Image(data.astype(np.float32), OBLIQUE).to_filename(study.root / "a.nii")
    write_mat(study.root / "a_xps.mat", "xps", fields)
    words = [study.bids, "--participant-label", "01", "--nifti", study.root / "a.nii"]
    assert importer.main(list(map(str, words))) == 0
    return only_scan(study.bids)


@pytest.mark.parametrize("kind", ["btomega", "gwf"])
def test_imported_spectra_come_back_in_scanner_space(study, kind):
    acquisition = imported(study, xps(kind)).acquisition
    expected = Acquisition.from_waveforms(GRADIENTS @ bvec_to_scanner(OBLIQUE).T, DT)
    for rate in (30, 300, 3000):
        hertz = np.append(0, 2 ** (np.arange(73) / 6))
        rise = hertz**2 / (hertz**2 + (rate / 2 / np.pi) ** 2)
        ours, theirs = (np.tensordot(rise, own.spectra, (0, 1)) for own in (acquisition, expected))
        np.testing.assert_allclose(ours, theirs, atol=0.02)


@pytest.mark.skipif(not shutil.which("bids-validator-deno"), reason="needs the BIDS validator")
def test_the_validator_accepts_a_dataset_with_spectra(study):
    assert imported(study, xps("btomega")).acquisition.spectra is not None
    result = subprocess.run(["bids-validator-deno", study.bids], capture_output=True, text=True)
    assert result.returncode == 0, result.stdout


@pytest.mark.parametrize(
    ("kind", "field", "change", "cause"),
    [
        ("btomega", "btomega", lambda own: 2 * own, "xps.btomega does not go with xps.bt"),
        ("btomega", "btomega", lambda own: own / 1e6, "xps.btomega .* s/m²"),
        ("btomega", "domega", lambda own: 1000 * own, "xps.btomega .* rad/s"),
        ("btomega", "domega", lambda own: np.nan * own, "xps.btomega .* xps.domega is nan"),
        ("gwf", "gwf_x", np.abs, "xps.gwf_x .* do not refocus"),
        ("gwf", "gwf_t", lambda own: 1000 * own, "xps.gwf_x .* seconds"),
        ("gwf", "gwf_y", lambda own: 1000 * own, "xps.gwf_x .* T/m"),
    ],
)
def test_a_faulty_xps_is_refused_by_name(tmp_path, kind, field, change, cause):
    fields = xps(kind)
    with pytest.raises(InputError, match=f"a_xps.mat: {cause}"):
        read_xps(write_mat(tmp_path / "a_xps.mat", "xps", fields | {field: change(fields[field])}))


@pytest.mark.parametrize(
    ("key", "factor", "cause"),
    [
        ("BSpectrum", 1e-3, "do not sum"),
        ("BSpectrumFrequencies", 1000, "in Hz"),
        ("BSpectrumFrequencies", None, "missing"),
    ],
)
def test_a_faulty_sidecar_is_refused_by_name(study, key, factor, cause):
    imported(study, xps("gwf"))
    (path,) = study.bids.rglob("*_dwi.json")
    fields = json.loads(path.read_text())
    values = np.array(fields.pop(key))
    path.write_text(json.dumps(fields | ({key: (factor * values).tolist()} if factor else {})))
    assert all(word in refusal(study.bids) for word in (key, cause, path.name))


def test_a_series_without_spectra_is_named(study):
    data = np.random.default_rng(0).random((2, 2, 2, 1, 48)) + 1
    study.add("sub-01_run-1", data[0], acquisition=Acquisition(PLAYED.btensors, 0.03))
    study.add("sub-01_run-2", data[1], acquisition=Acquisition.from_waveforms(GRADIENTS, DT, 0.03))
    findings = plan_scan(only_scan(study.bids), Settings()).record.findings
    found(findings, "mixed-frequencies", "run-1", "BSpectrum")


def test_solutions_of_dtor1r2d_give_fibres(study, capfd):
    te, tr = np.tile(np.repeat([0.03, 0.06], 12), 2), np.repeat([0.8, 3.0], 24)
    spectra, step = btomega()
    axis, rates, d0 = (
        np.array([np.sin(1) * np.cos(2), np.sin(1) * np.sin(2), np.cos(1)]),
        (1e5, 900),
        2e-9,
    )
    along, across = (
        d0 - (d0 - still) / (1 + (step * np.arange(N) / rate) ** 2)
        for still, rate in zip((2e-9, 1e-11), rates, strict=True)
    )
    exponent = np.einsum("nkij,i,j,k->n", spectra, axis, axis, along - across)
    signal = 1000 * np.exp(-exponent - np.einsum("nkii,k->n", spectra, across) - 15 * te)
    signal = signal * (1 - np.exp(-0.9 * tr)) + np.random.default_rng(0).normal(0, 1, 48)
    for index in range(1, 9):
        jitter = 1 + np.random.default_rng(index).normal(0, 0.003, 10)
        row = [1, *jitter * [2e-9, 1e-11, 1, 2, d0, *rates, 0.9, 15, 1000], *[0] * 90]
        write_mat(
            study.root / f"bootstraps/{index}/mfs.mat", "mfs", {"m": np.tile(row, (2, 2, 2, 1))}
        )
    data, option = np.tile(signal, (2, 2, 2, 1)), ("--solutions", study.root / "bootstraps")
    imported(study, xps("btomega") | {"te": te, "tr": tr}, data)
    assert study.run(*option, "--frequencies", 30, 100, "--pulses", "ideal") == 0
    result = open_fit(study.out)
    low, high = (d0 - (d0 - 1e-11) / (1 + (2 * np.pi * f / rates[1]) ** 2) for f in (30, 100))
    assert (result.count == 1).all()
    assert angles(result.directions[0, 0, 0, 0], bvec_to_scanner(OBLIQUE) @ axis) < 2
    for name, true in ({"r1": 0.9, "r2": 15, "disoslope": 2e9 / 3 * (high - low) / 70}).items():
        assert result.map("dtd", name)[0, 0, 0] == pytest.approx(true, rel=0.02), name
    assert result.fibres("dperpslope")[0, 0, 0, 0] == pytest.approx(
        1e9 * (high - low) / 70, rel=0.2
    )

    shutil.rmtree(study.bids)
    imported(study, {"bt": bt(PLAYED.btensors), "te": te, "tr": tr}, data)
    assert study.run(*option) == 1
    assert "mfs.mat holds diffusion that depends on frequency" in capfd.readouterr().err


@pytest.fixture(scope="module")
def crossing(tmp_path_factory):
    """Thin axons along x and wide ones along y."""
    study, acquisition = Study(tmp_path_factory.mktemp("walls")), protocol("frequency-preclinical")
    study.add(data=1000 * walls((4, 4, 2)).image(acquisition, 150), acquisition=acquisition)
    assert study.run("--save-solutions") == 0
    return study


def test_a_bundle_has_its_own_slope(crossing):
    for name, line in {"thin": [[0, 3, 1], [6, 3, 1]], "wide": [[3, 0, 1], [3, 6, 1]]}.items():
        lines = nib.streamlines.Tractogram([np.linspace(*line, 9)], affine_to_rasmm=np.eye(4))
        nib.streamlines.save(lines, crossing.root / f"{name}.tck")
    tracts = [str(crossing.root / f"{name}.tck") for name in ("thin", "wide")]
    assert bundles.main([str(crossing.out), *tracts]) == 0
    (path,) = crossing.out.rglob("bundles.tsv")
    thin, wide = np.genfromtxt(path, delimiter="\t", names=True)
    true = walls((1, 1, 1)).tissues[0].truth((50, 150))["dperpslope"][1]
    assert wide["dperpslope_mean"] == pytest.approx(true, rel=0.1)
    assert wide["dperpslope_lower"] > true / 2 > thin["dperpslope_upper"]
    assert thin["dperpslope_lower"] < 0.002 * true
    assert crossing.sidecar("pooled", "dperpslope", "median")["Model"]["Frequencies"] == [50, 150]


def test_saved_solutions_give_the_same_maps_or_those_of_other_frequencies(
    crossing, study, inversions
):
    assert study.run("--solutions", crossing.out, bids=crossing.bids) == 0
    assert study.maps() == crossing.maps()
    assert study.run("--solutions", crossing.out, "--frequencies", 90, 150, bids=crossing.bids) == 0
    assert inversions.count == 0
    for key in (("dtd", "diso", "median"), ("pooled", "dperp", "median")):
        assert study.map(*key).sum() > 1.02 * crossing.map(*key).sum()
