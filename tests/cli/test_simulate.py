"""The command ``bids-mcdpc-simulate``."""

import nibabel as nib
import numpy as np
import pytest

from bids_mcdpc.cli.simulate import main
from bids_mcdpc.core.findings import InputError
from bids_mcdpc.io.bids.companions import Owner
from bids_mcdpc.io.bids.dataset import find_scans
from bids_mcdpc.io.labels import read_labels
from bids_mcdpc.io.text import read_tsv
from bids_mcdpc.simulate.planning import median_error_bounds
from bids_mcdpc.simulate.protocol_files import read_protocol
from bids_mcdpc.simulate.protocols import protocol
from bids_mcdpc.simulate.tissue import paper_crossing
from tests.command import Study, angles

TABLE = "bval\tx\ty\tz\tbdelta\tte\n0\t0\t0\t0\t1\t0.06\n2000\t0\t1\t0\t-0.5\t0.1\n"


def simulate(*words):
    return main([str(word) for word in words])


def test_a_phantom_is_fitted_back_to_its_truth(tmp_path):
    study = Study(tmp_path)
    options = "--protocol", "inversion-t2", "--shape", 4, 4, 1, "--snr", 300
    assert simulate(study.bids, *options) == 0
    assert study.run("--n-bootstraps", 24) == 0

    def truth(name):
        folder = study.bids / "derivatives/truth/sub-01/dwi"
        return nib.load(folder / f"sub-01_model-mcdpc_param-{name}_dwimap.nii.gz").get_fdata()

    np.testing.assert_array_equal(study.map("mcdpc", "count"), truth("count"))
    single = truth("count") == 1
    ours = study.map("mcdpc", "direction")[single][:, :3]
    assert angles(ours, truth("direction")[single][:, :3]).max() < 1
    for name in ("t1", "t2", "diso"):
        ours = study.map("mcdpc", name, "median")[single]
        np.testing.assert_allclose(ours, truth(f"{name}_desc-median")[single], rtol=0.05)


def test_a_head_comes_with_streamlines_that_follow_its_true_fibres(tmp_path):
    assert simulate(tmp_path, "--phantom", "head", "--protocol", "short", "--shape", 24, 28, 2) == 0
    folder = tmp_path / "derivatives/truth/sub-01/dwi"
    image = nib.load(folder / "sub-01_model-mcdpc_param-direction_dwimap.nii.gz")
    lines = nib.streamlines.load(folder / "sub-01_forceps.tck").streamlines
    points, steps = (
        np.vstack([f(line) for line in lines])
        for f in (lambda line: line[1:], lambda line: np.diff(line, axis=0))
    )
    voxels = np.rint(nib.affines.apply_affine(np.linalg.inv(image.affine), points)).astype(int)
    axes = image.get_fdata()[tuple(voxels.T)].reshape(len(points), -1, 3)
    assert np.median(angles(axes + 1e-9, steps[:, None]).min(axis=1)) < 4
    labels = read_labels(folder / "sub-01_dseg.nii.gz", Owner("01"))
    assert labels.regions[1] == "forceps" and np.any(labels.image == 1)


def test_white_matter_comes_with_the_truth_of_its_tissue(tmp_path):
    study = Study(tmp_path)
    assert simulate(study.bids, "--phantom", "white-matter", "--shape", 2, 2, 3, "--snr", 1000) == 0
    assert study.run() == 0
    folder = study.bids / "derivatives/truth/sub-01/dwi"
    truth = nib.load(folder / study.path("sm", "t2axon", "median").name).get_fdata()
    assert np.array_equal(np.count_nonzero(truth[0, 0], axis=-1), [1, 2, 3])
    ours = study.map("sm", "t2axon", "median")
    np.testing.assert_allclose(ours[:, :, 0], truth[:, :, 0], rtol=0.03)


def test_subjects_are_added_but_never_replaced(tmp_path, capsys):
    small = tmp_path, "--shape", 2, 2, 1, "--protocol", "short"
    assert simulate(*small) == simulate(*small, "--participant_label", "sub-02") == 0
    before = {path: path.read_bytes() for path in tmp_path.rglob("*.*")}
    assert simulate(*small, "--snr", 5) == 1
    assert "sub-01 exists already" in capsys.readouterr().err
    assert before == {path: path.read_bytes() for path in tmp_path.rglob("*.*")}
    assert len(find_scans(tmp_path).scans) == 2


def test_a_study_is_not_written_over_subjects_or_their_table(tmp_path, capsys):
    (table := tmp_path / "participants.tsv").write_text("mine")
    assert simulate(tmp_path, "--phantom", "head", "--groups", 1) == 1
    assert "participants.tsv exists already" in capsys.readouterr().err
    assert list(tmp_path.iterdir()) == [table] and table.read_text() == "mine"


def test_a_rescan_has_the_same_tissue_and_new_noise(tmp_path):
    assert simulate(tmp_path, "--phantom", "white-matter", "--shape", 2, 1, 1, "--sessions", 2) == 0
    assert [scan.session for scan in find_scans(tmp_path).scans] == ["1", "2"]

    def both(pattern):
        paths = (sorted(tmp_path.glob(pattern.format(session)))[0] for session in "12")
        return [nib.load(path).get_fdata() for path in paths]

    assert np.array_equal(*both("derivatives/truth/*/ses-{}/dwi/*param-t2axon*.nii.gz"))
    assert not np.allclose(*both("sub-01/ses-{}/dwi/*.nii.gz"), atol=1)


def test_a_study_has_its_sites_and_a_change_for_each_session(tmp_path):
    words = "--groups", 2, "--sites", 2, "--sessions", 2, "--change", 0, 40
    small = "--phantom", "head", "--shape", 16, 16, 2, "--protocol", "short-t2"
    bids = tmp_path / "bids"
    assert simulate(bids, *small, *words) == 0
    rows = read_tsv(bids / "participants.tsv")
    assert [row["group"][0] + row["site"][-1] for row in rows] == ["c1", "c2", "p1", "p2"]
    scanners = [
        scan.series[0].metadata["ManufacturersModelName"][-1] for scan in find_scans(bids).scans
    ]
    assert "".join(scanners) == "11221122"
    paths = sorted(bids.glob("derivatives/truth/*/*/dwi/*param-t2axon*.nii.gz"))
    t2 = np.reshape([nib.load(path).get_fdata().max() for path in paths], (4, 2))
    assert t2[:, 1] / t2[:, 0] == pytest.approx([1, 1, 1.4, 1.4], rel=0.04)


@pytest.mark.parametrize(
    "words",
    [
        [], ["x", "--snr", "nan"], ["x", "--shape", 0, 1, 1], ["x", "--groups", 2],
        ["x", "--sites", 2], ["x", "--phantom", "head", "--groups", 2, "--change", 1, 2],
    ],
)  # fmt: skip
def test_bad_arguments(words):
    with pytest.raises(SystemExit) as stop:
        simulate(*words)
    assert stop.value.code == 2


def test_a_protocol_comes_from_a_dataset_or_its_gradient_files(tmp_path):
    assert simulate(tmp_path, "--shape", 1, 1, 1) == 0
    for source in (tmp_path, tmp_path / "sub-01/dwi/sub-01_dwi.bval"):
        read = read_protocol(str(source), [])
        np.testing.assert_array_equal(read.shells, protocol().shells)
        np.testing.assert_allclose(read.b, protocol().b, atol=1e-4)


@pytest.mark.parametrize(
    "content",
    [TABLE.encode(), TABLE.encode("utf-16"), TABLE.upper().replace("\t", ",").encode("utf-8-sig")],
)
def test_a_protocol_comes_from_a_table(tmp_path, content):
    (tmp_path / "table.tsv").write_bytes(content)
    read = read_protocol(str(tmp_path / "table.tsv"), [])
    np.testing.assert_allclose(read.btensors[1], np.diag([1, 0, 1]), atol=1e-12)
    assert read.te.tolist() == [0.06, 0.1]


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [("te", "echo", "column 'echo'"), ("0.1", "100", "in seconds"), ("0.1", "0,1", "line 3"),
     ("0.1", "NA", "'NA' for te"), ("2000", "2", "s/mm²"), ("bval", "tr", "lacks columns")],
)  # fmt: skip
def test_a_bad_table_is_refused(tmp_path, old, new, message):
    (tmp_path / "table.tsv").write_text(TABLE.replace(old, new))
    with pytest.raises(InputError, match=f"table.tsv.*{message}"):
        read_protocol(str(tmp_path / "table.tsv"), [])


@pytest.mark.parametrize(("name", "file"), [("paper", "t2_686"), ("saturation", "t1_363")])
def test_our_protocols_have_the_authors_shells(shared, name, file):
    def shells(acquisition):
        time = acquisition.te if name == "paper" else acquisition.tr
        rows = np.c_[time, acquisition.b.round(1), acquisition.bdelta.round(1)]
        return sorted(rows.tolist())

    theirs = read_protocol(str(shared / f"protocols/{file}.tsv"), [])
    assert shells(protocol(name)) == shells(theirs)


def test_expected_errors_are_printed_per_fibre(capsys):
    assert simulate("--expected-errors", "--protocol", "short-t2", "--snr", 200, "--draws", 4) == 0
    lines = capsys.readouterr().out.splitlines()
    header = ["voxel", "count", "fibre", "found", "axis", "Diso", "DΔ²", "T2"]
    assert header in map(str.split, lines)
    assert sum("° (" in line for line in lines) == 8
    row = next(line for line in lines if line.startswith("one fibre")).split()
    assert ["white", "matter", "count", "found", "axis", "t2axon"] in [x.split()[:6] for x in lines]
    assert next(line for line in lines if line.startswith("1 bundle")).split()[2] == "100%"
    assert row[2] == "100%" and float(row[5].rstrip("°")) < 1


def test_the_bound_is_that_of_an_independent_prototype():
    """It gave median errors of about 4% for R2 at SNR 90, and 12% at SNR 30."""
    for snr, error in ((90, 0.04), (30, 0.12)):
        bounds = median_error_bounds(paper_crossing(), protocol(), snr)["r2"]
        assert bounds.mean() == pytest.approx(error, rel=0.1)


def test_in_a_study_of_brains_the_named_bundle_changes(tmp_path):
    words = "--phantom", "brain", "--shape", 20, 24, 20, "--protocol", "short-t2", "--groups", 1
    assert simulate(tmp_path, *words, "--bundle", "ForcepsMajor", "--change", 40) == 0
    control, patient = (
        {row["bundle"]: float(row["t2axon_own"]) for row in read_tsv(path)}
        for path in sorted(tmp_path.glob("derivatives/truth/*/dwi/*_bundles.tsv"))
    )
    assert patient["ForcepsMajor"] / control["ForcepsMajor"] == pytest.approx(1.4, rel=0.1)
    assert patient["ForcepsMinor"] == pytest.approx(control["ForcepsMinor"], rel=0.1)
