"""The command with maps of B1, the gradients and the noise, and with volumes to leave out."""

import shutil

import nibabel as nib
import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from benchmarks.other_pipelines import dwidenoise, moved, slab
from bids_mcdpc import Acquisition, plot_voxel
from bids_mcdpc.cli.simulate import main as simulate
from bids_mcdpc.derivatives.result import SavedFit
from bids_mcdpc.reports.voxel import explain_stored
from bids_mcdpc.simulate.phantoms import BUNDLE_T2
from bids_mcdpc.simulate.protocols import protocol
from bids_mcdpc.simulate.tissue import (
    PAPER,
    PulseSequence,
    Tissue,
    add_noise,
    component,
    free_water,
)
from bids_mcdpc.workflows import init_mcdpc_wf
from tests.command import AFFINE, angles, signals, two_echoes
from tests.findings import codes, found
from tests.graphs import by_entities, command_maps, run

AXIS = np.array([2, 1, 2]) / 3
FIBRE = Tissue((component(0.95, 0.8, 0.7, 0.08, 0.9, AXIS),), free_water(0.05))
SMALL = (4, 2, 1)


def save(path, values, affine=AFFINE):
    path.parent.mkdir(parents=True, exist_ok=True)
    nib.Nifti1Image(np.asarray(values, "f4"), affine).to_filename(path)
    return path


def noisy(clean, shape=SMALL):
    return 1000 * add_noise(np.reshape(clean, (*shape, -1)), 0.001, np.random.default_rng(0))


def add_t1_scan(study, name="saturation", efficiency=1.0):
    """B1 rises along x from 0.7 to 1.3. Returns its map, on a coarser grid that runs backwards."""
    acquisition = protocol(name).select(slice(None, None, 2))
    calibration = [
        PulseSequence(b1=0.7 + 0.2 * x, efficiency=efficiency) for x, *_ in np.ndindex(SMALL)
    ]
    study.add(
        data=noisy([FIBRE.signal(acquisition, own) for own in calibration]), acquisition=acquisition
    )
    x = 9.0 - 3 * np.arange(5)
    affine = nib.affines.from_matvec(np.diag([-3.0, 5, 5]), [9, -5, -5])
    return np.broadcast_to((0.7 + 0.1 * x)[:, None, None], (5, 3, 3)), affine


def t1_errors(study):
    return study.map("mcdpc", "t1", "median")[..., 0] / 0.9 - 1


def test_b1_comes_from_the_dataset_or_an_option_and_its_lack_is_told(study):
    b1, affine = add_t1_scan(study)
    assert study.run() == 0
    assert t1_errors(study)[0].min() > 0.08
    found(study.record().findings, "unknown-b1", "--b1-map")
    assert "unknown-b1" in study.caveat_codes("mcdpc", "t1", "median")
    assert "unknown-b1" not in study.caveat_codes("mcdpc", "diso", "median")
    assert study.run("--b1-map", save(study.root / "b1.nii", b1, affine)) == 0
    assert np.abs(t1_errors(study)).max() < 0.03
    assert "unknown-b1" not in study.caveat_codes("mcdpc", "t1", "median")
    given = t1_errors(study)
    path = save(study.bids / "sub-01/fmap/sub-01_TB1map.nii.gz", 100 * b1, affine)
    assert study.run() == 0
    assert t1_errors(study) == pytest.approx(given, abs=0.01)
    assert study.record().played == {"b1_map": str(path)} and not study.record().skipped


def test_the_efficiency_is_mapped_and_reported(study):
    add_t1_scan(study, "inversion", efficiency=0.75)
    study.reports = True
    assert study.run("--save-solutions") == 0
    assert study.map("sm", "efficiency") == pytest.approx(0.75, abs=0.02)
    assert np.abs(t1_errors(study)).max() < 0.03 and not study.record().warnings
    page = (study.out / "sub-01.html").read_text()
    assert "Efficiency of the inversion" in page and "steady state of a single spin echo" in page
    first = study.maps()
    study.reports = False
    assert study.run("--solutions", study.out, "--clean-workdir") == 0
    assert study.maps() == first


@pytest.mark.parametrize(
    ("options", "sidecar"), [(["--pulses", "ideal"], {}), ([], {"SaturationRecovery": True})]
)
def test_the_papers_equation_serves_on_request_and_for_a_time_of_recovery(study, options, sidecar):
    acquisition = protocol("saturation").select(slice(None, None, 2))
    data = noisy([FIBRE.signal(acquisition, PAPER)] * 8)
    study.add(data=data, acquisition=acquisition, **sidecar)
    save(study.bids / "sub-01/fmap/sub-01_TB1map.nii.gz", np.zeros(SMALL))  # and is not read
    assert study.run(*options) == 0
    assert np.abs(t1_errors(study)).max() < 0.03 and study.record().settings["pulses"] == "ideal"


def test_the_simulator_plays_a_b1_that_the_fit_finds(study):
    words = study.bids, "--protocol", "saturation", "--shape", 4, 4, 1, "--b1", 0.8, "--snr", 500
    assert simulate(list(map(str, words))) == 0 and study.run() == 0
    along_x = study.map("mcdpc", "t1", "median")[0, 1:3, 0, 0]
    assert along_x == pytest.approx(0.8, rel=0.04)


def add_bent_scan(study, affine):
    """Everything is worked out in the frame of the .bvec, as FSL's correct_bvals_bvecs does."""
    nominal = protocol("short")
    image = study.add(
        data=np.ones((*SMALL, len(nominal)), "f4"), affine=affine, acquisition=nominal
    )
    stem = str(image).removesuffix(".nii.gz")
    stored = Acquisition.from_gradients(
        np.loadtxt(f"{stem}.bval"), np.loadtxt(f"{stem}.bvec").T, nominal.bdelta
    )
    volumes = np.random.default_rng(1).normal(0, 0.05, (*SMALL, 9)) + 0.07 * np.eye(3).ravel()
    matrices = [np.eye(3) + own.reshape(3, 3, order="F") for own in volumes.reshape(-1, 9)]
    save(image, noisy([FIBRE.signal(stored.rotated(matrix)) for matrix in matrices]), affine)
    axes = affine[:3, :3] / 2
    return volumes, axes @ (AXIS * [-np.sign(np.linalg.det(axes)), 1, 1])


@pytest.mark.parametrize("mirror", [1, -1])
def test_the_gradients_deviation_is_read_in_the_frame_of_the_bvec(study, mirror):
    turn = Rotation.from_euler("xyz", [20, -35, 50], degrees=True).as_matrix()
    affine = nib.affines.from_matvec(2 * turn * [mirror, 1, 1], [3, -8, 5])
    volumes, direction = add_bent_scan(study, affine)
    assert study.run("--grad-dev", save(study.root / "grad_dev.nii.gz", volumes, affine)) == 0
    assert study.map("mcdpc", "diso", "median")[..., 0] == pytest.approx(0.8, rel=0.02)
    assert angles(study.map("mcdpc", "direction")[..., :3], direction).max() < 0.4
    assert not explain_stored(SavedFit(study.out, study.record()), (3, 1, 0)).note


def test_solutions_and_our_own_output_keep_the_deviation(study, capfd):
    volumes = add_bent_scan(study, AFFINE)[0]
    given = "--grad-dev", save(study.root / "grad_dev.nii.gz", volumes)
    assert study.run(*given, "--save-solutions") == 0
    first, saved = study.maps(), shutil.copytree(study.out, study.root / "saved")
    for options, bids in ((["--solutions", saved], None), ([], saved)):
        assert study.run(*options, bids=bids) == 0
        assert study.maps() == first and "grad_dev" in study.record().played
    other = "--grad-dev", save(study.root / "other.nii.gz", volumes / 2)
    assert study.run("--solutions", saved, *other) == 1
    assert "fitted under another map for --grad-dev" in capfd.readouterr().err


def test_the_workflow_takes_the_same_files(study, tmp_path):
    volumes = add_bent_scan(study, AFFINE)[0]
    derived = study.root / "derived/sub-01/dwi"
    deviation = save(derived / "sub-01_graddev.nii.gz", volumes)
    (listed := derived / "sub-01_exclude.txt").write_text("volumes 3, 8–9\n")
    assert study.run("-d", study.root / "derived") == 0
    workflow = init_mcdpc_wf(preprocessed=True, n_bootstraps=8)
    workflow.inputs.inputnode.dwi_files = [study.bids / "sub-01/dwi/sub-01_dwi.nii.gz"]
    workflow.inputs.inputnode.grad_dev, workflow.inputs.inputnode.exclude = deviation, listed
    assert by_entities(run(workflow, tmp_path)["outputnode"].maps) == command_maps(study)


@pytest.mark.parametrize(
    ("option", "values", "message"),
    [
        ("--grad-dev", np.zeros((*SMALL, 6)), "Give an image of 9 volumes"),
        ("--grad-dev", np.tile(5 * np.eye(3).ravel(), (*SMALL, 1)), "or per cent would"),
        ("--grad-dev", np.full((*SMALL, 9), -4), "more than any gradient coil deviates"),
        ("--b1-map", np.full(SMALL, 800), "8 times the nominal field"),
        ("--b1-map", np.zeros(SMALL), "holds no usable value"),
        ("--b1-map", np.ones((1, 1, 1)), "has no value for 7 of the 8 voxels"),
        ("--noise-map", np.full(SMALL, 1e5), "implies an SNR of"),
    ],
)
def test_a_map_that_cannot_be_meant_is_refused(study, capfd, option, values, message):
    add_t1_scan(study)
    assert study.run(option, save(study.root / "map.nii", values)) == 1
    said = capfd.readouterr().err
    assert "map.nii" in said and message in said


def test_a_map_that_may_be_anothers_is_not_used(study):
    b1, affine = add_t1_scan(study)
    for label, values in (("run-1", 0.9 * b1), ("run-2", b1)):
        save(study.bids / f"sub-01/fmap/sub-01_{label}_TB1map.nii.gz", values, affine)
    assert study.run() == 0
    found(study.record().findings, "file-unused", "run-1_TB1map", "run-2_TB1map")
    assert not study.record().played
    sidecar = study.bids / "sub-01/fmap/sub-01_run-2_TB1map.json"
    sidecar.write_text('{"IntendedFor": ["dwi/sub-01_dwi.nii.gz"]}')
    assert study.run() == 0 and "run-2" in study.record().played["b1_map"]


@pytest.mark.skipif(not shutil.which("dwidenoise"), reason="MRtrix is not installed")
def test_denoised_data_are_told_until_they_have_their_noise_map(study):
    phantom, acquisition = slab((7, 7, 7), 1, seed=0), protocol("designed")
    data, noise = dwidenoise(1000 * phantom.image(acquisition, 40))
    study.add(data=data, acquisition=acquisition)
    mask = "--mask", study.mask(np.arange(343).reshape(7, 7, 7) % 29 == 0)
    assert study.run(*mask) == 0
    found(study.record().findings, "denoised", "--noise-map")
    assert "denoised" in study.caveat_codes("sm", "t2axon", "lower")
    save(study.bids / "sub-01/dwi/sub-01_noise.nii.gz", noise)
    true = phantom.tissues[0].truth()["t2axon"][0]
    for preprocessed in (False, True):
        assert study.run(*mask, "--ignore", "motion", "gibbs", preprocessed=preprocessed) == 0
        assert ("noise_map" in study.record().played) == preprocessed
    lower, upper = (study.map("sm", "t2axon", end)[..., 0] for end in ("lower", "upper"))
    assert np.mean(((lower < true) & (true < upper))[upper > 0]) > 0.8
    assert not {"denoised", "noise-floor", "noise-uncorrected"} & set(
        codes(study.record().findings)
    )
    assert not explain_stored(SavedFit(study.out, study.record()), (0, 4, 1)).note
    assert plot_voxel(data, (3, 3, 3), acquisition, noise_map=noise, n_bootstraps=4).axes


@pytest.mark.skipif(not shutil.which("dwidenoise"), reason="MRtrix is not installed")
@pytest.mark.parametrize("treat", [np.asarray, moved])
def test_denoised_data_are_told_also_when_given_as_raw(study, treat):
    """Our own denoiser finds no noise in the first, and takes something for it in the second."""
    acquisition = protocol("designed").select(np.s_[::3])
    data = dwidenoise(1000 * slab((10, 10, 6), 1, seed=0).image(acquisition, 50))[0]
    study.add(data=treat(data), acquisition=acquisition)
    mask = study.mask(np.arange(600).reshape(10, 10, 6) % 300 == 0)
    assert study.run("--mask", mask, preprocessed=False) == 0
    assert "denoised" in study.caveat_codes("dtd", "t2", "median")


def test_the_volumes_that_a_warning_names_can_be_excluded_in_its_words(study):
    data = signals(shape=(8, 8, 1))
    data[..., [5, 6, 120]] *= 0.4
    study.add(data=data)
    assert study.run() == 0
    warning = found(study.record().findings, "residuals", "--exclude").text
    (listed := study.root / "bad.txt").write_text(warning.split("(")[1].split("; volumes count")[0])
    assert study.run("--exclude", listed) == 0
    assert {5, 6, 120} <= set(study.record().excluded["sub-01_dwi.nii.gz"])
    assert not study.record().warnings
    along_x = study.map("mcdpc", "t2", "median")[:2, 3:5, 0, 0]
    assert np.median(along_x) == pytest.approx(BUNDLE_T2[0], rel=0.1)


def add_two_series(study):
    for run_, part in enumerate(np.split(np.arange(len(two_echoes())), 2), start=1):
        study.add(f"sub-01_run-{run_}", signals()[..., part], acquisition=two_echoes().select(part))
    study.add("sub-02", signals())


@pytest.mark.parametrize(
    "text",
    [
        "volumes 3, 8–10 of sub-01_run-2_dwi.nii.gz.",
        "\ufeff# by eye\r\nsub-01_run-2_dwi: 3 8-10\r\nsub-02_dwi.nii.gz 7\r\n",
        "series\tvolume\n" + "".join(f"dwi/sub-01_run-2_dwi.nii\t{v}\n" for v in (10, 3, 8, 9)),
        "".join(f"sub-01_run-2_dwi.nii.gz,{volume}.0\n" for volume in (3, 8, 9, 10)),
        'series;volumes\n"sub-01_run-2_dwi.nii.gz";"3,8-10"\n',
    ],
)
def test_the_list_is_read_however_it_is_written(study, capfd, text):
    add_two_series(study)
    (listed := study.root / "list").write_text(text)
    assert study.run("--exclude", listed, "--participant-label", "01", "--dry-run") == 0
    assert "volumes 3, 8–10 of sub-01_run-2_dwi.nii.gz" in capfd.readouterr().out


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("3, 4", "names no series"),
        ("volume 106 of sub-01_run-1_dwi.nii.gz", "has the volumes 0-105"),
        ("volume 1 of sub-01_run-3_dwi.nii.gz", "no series of the input"),
        ("volumes 1, 3 and 40 more of sub-01_run-1_dwi.nii.gz", "is unclear"),
        ("sub-01_run-1_dwi.nii.gz 2.5", "is unclear"),
        ("sub-01_run-1_dwi.nii.gz 2:5", "is unclear"),
        ("series,first,last\nsub-01_run-1_dwi.nii.gz,2,5", "not all may be volumes"),
        ("0 0 1 0 0 1", "marks volumes with 0 and 1"),
        ("sub-01_run-1_dwi.nii.gz 0-105", "too few to resolve the same relaxation"),
    ],
)
def test_a_list_that_is_unclear_is_refused(study, capfd, text, message):
    add_two_series(study)
    (listed := study.root / "list.txt").write_text(text)
    assert study.run("--exclude", listed, "--participant-label", "01", "--dry-run") == 1
    said = capfd.readouterr().err
    assert message in said and "list.txt" in said
