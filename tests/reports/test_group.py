"""The group level."""

import json
import shutil
import subprocess
from dataclasses import replace

import nibabel as nib
import numpy as np
import pytest

from bids_mcdpc.cli.bundles import main as measure
from bids_mcdpc.cli.run import main
from bids_mcdpc.derivatives.record import note_failure, subject_record, write_record
from bids_mcdpc.physics.acquisition import Acquisition
from bids_mcdpc.reports.comparability import ProtocolKind
from bids_mcdpc.reports.group import outliers
from tests.findings import logged
from tests.reports.crossing import Page, bundle, save, table
from tests.reports.test_regions import atlas


def group(study, *options):
    return main([str(study.bids), str(study.out), "group", *options])


def clone(study, subject, session=None, t2=1.0, **changes):
    """The first subject's outputs under another name, with the fibres' T2 scaled."""
    record = study.record()
    labels = [f"sub-{subject}", *([f"ses-{session}"] if session else [])]
    prefix, folder = "_".join(labels), "/".join([*labels, "dwi"])
    files = [name.replace("sub-01", prefix) for name in record.files]
    for old, new in zip(record.files, files, strict=True):
        (study.out / folder / new).parent.mkdir(parents=True, exist_ok=True)
        shutil.copyfile(study.out / record.folder / old, study.out / folder / new)
    names = {"subject": subject, "session": session, "prefix": prefix, "folder": folder}
    record = replace(record, **names, files=files, **changes)
    write_record(record.path(study.out), record)
    path = record.path(study.out, "model-mcdpc_param-t2_desc-median_dwimap.nii.gz")
    image = nib.load(path)
    nib.Nifti1Image(t2 * image.get_fdata(), image.affine).to_filename(path)


def test_a_row_for_each_scan_with_its_values_bundles_and_participant(copy, tmp_path):
    clone(copy, "02", "a", 1.01)
    clone(copy, "02", "b", 0.99)
    clone(copy, "03", t2=1.5)
    clone(copy, "04", t2=1.02, settings=copy.record().settings | {"kappa": 20.0})
    (copy.bids / "participants.tsv").write_text(
        "\ufeffparticipant_id\tage\tstatus\r\nsub-03\t041\tpatient\r\n02\t-3\r\nsub-01\t30\tcontrol\r\n"
    )
    (copy.bids / "participants.json").write_text('{"age": {"Units": "years"}}')
    tract = save(tmp_path / "CST.tck", bundle(1))
    assert measure([str(copy.out), str(tract), "--participant-label", "01"]) == 0
    assert group(copy) == 0

    rows = table(copy.out / "group.tsv")
    assert [(r["participant_id"], r["session_id"], r["age"]) for r in rows] == [
        ("sub-01", "n/a", "30"),
        ("sub-02", "ses-a", "-3"),
        ("sub-02", "ses-b", "-3"),
        ("sub-03", "n/a", "041"),
        ("sub-04", "n/a", "n/a"),
    ]
    first = rows[0]
    assert (first["status"], first["participants_status"]) == ("complete", "control")
    assert (first["voxels"], first["count_1"], first["count_2"]) == ("128", "50", "25")
    rmse, s0 = (copy.map("dtd", name, "median") for name in ("rmse", "s0"))
    assert float(first["residual"]) == pytest.approx(np.median(100 * rmse / s0), rel=1e-4)
    assert float(first["fthin"]) == pytest.approx(copy.map("dtd", "fthin", "median").mean(), 1e-4)
    assert float(first["big_diso"]) == pytest.approx(3, rel=0.1)
    assert float(first["bundle_CST_t2"]) == pytest.approx(0.1, rel=0.05)
    assert rows[1]["bundle_CST_t2"] == "n/a"
    assert [row["outlying"] for row in rows] == ["n/a", "n/a", "n/a", "fibre_t2", "n/a"]

    described = json.loads((copy.out / "group.json").read_text())
    assert list(described) == list(first)
    assert (described["age"]["Units"], described["fibre_t2"]["Units"]) == ("years", "s")
    page = Page(copy.out / "group.html")
    assert page.values("circle", "class").count("outlying") == 1
    links = {link for link in page.values("a", "href") if not link.startswith("#")}
    assert "sub-01.html" in links and all((copy.out / link).is_file() for link in links)
    logged(page.text, "unlike-scans", "sub-04", "--kappa")
    logged(page.text, "participants", "sub-04")

    assert group(copy, "--participant-label", "02", "--session-label", "b") == 0
    assert [row["session_id"] for row in table(copy.out / "group.tsv")] == ["ses-b"]


def test_subjects_and_sessions_without_results_have_rows(copy, capfd):
    clone(copy, "02", "pre")
    for folder in ("02/ses-pre/dwi", "02/ses-post/dwi", "02/ses-t1/anat", "03/dwi"):
        (copy.bids / f"sub-{folder}").mkdir(parents=True)
    (copy.bids / "participants.tsv").write_text("participant_id\tage\nsub-03\t7\nsub-04\t8\n")
    assert group(copy) == 0
    rows, said = table(copy.out / "group.tsv"), capfd.readouterr().err
    assert [(r["participant_id"], r["session_id"], r["status"], r["voxels"]) for r in rows] == [
        ("sub-01", "n/a", "complete", "128"),
        ("sub-02", "ses-post", "missing", "n/a"),
        ("sub-02", "ses-pre", "complete", "128"),
        ("sub-03", "n/a", "missing", "n/a"),
    ]
    assert rows[3]["age"] == "7" and "no results" in rows[3]["why_empty"]
    logged(said, "missing-results", "sub-02_ses-post, sub-03")
    logged(said, "participants", "sub-04")
    assert group(copy, "--participant-label", "02", "--session-label", "post") == 0
    assert [row["status"] for row in table(copy.out / "group.tsv")] == ["missing"]


def test_a_group_of_series_that_was_never_fitted_has_a_row(study):
    study.reports = False
    for name in ("a", "b"):
        study.add(f"sub-01_acq-{name}", MultipartID=name)
    (chosen := study.root / "filter.json").write_text('{"dwi": {"acquisition": "b"}}')
    assert study.run("--bids-filter-file", chosen) == 0 and group(study) == 0
    rows = table(study.out / "group.tsv")
    assert [(row["acq"], row["status"]) for row in rows] == [("a", "missing"), ("b", "complete")]


def test_scans_that_were_processed_differently_are_flagged(copy, capfd):
    record = copy.record()
    changes = {
        "n/a": {"steps": record.steps | {"drift": {}}},
        "ignore drift": {"ignore": [*record.ignore, "drift"]},
        "preprocessed": {"preprocessed": not record.preprocessed},
        "the steps of preprocessing": {"steps": {"rician": {"method": "phase"}}},
        "the space": {"space": "ACPC"},
        "grad-dev": {"played": {"grad_dev": "L.nii", "exclude": "bad.txt"}},
        "noise-map": {"played": {"noise_map": "noise.nii"}},
        "the protocol": {"sequence": {"SaturationRecovery": True}},
    }
    for subject, change in enumerate(changes.values(), 2):
        clone(copy, f"0{subject}", **change)
    assert group(copy) == 0
    assert [row["unlike_in"] for row in table(copy.out / "group.tsv")] == ["n/a", *changes]
    logged(capfd.readouterr().err, "unlike-scans", "sub-03", "--ignore drift")


@pytest.mark.parametrize(("fitted", "flag"), [("P(D,R2)", "n/a"), ("P(D,R2,R1)", "pulses")])
def test_the_model_of_the_pulses_counts_only_where_t1_was_fitted(copy, fitted, flag):
    record = copy.record()
    clone(copy, "02", dimensions=fitted)
    clone(copy, "03", dimensions=fitted, settings=record.settings | {"pulses": "ideal"})
    assert group(copy, "--participant-label", "02", "03") == 0
    assert [row["unlike_in"] for row in table(copy.out / "group.tsv")] == ["n/a", flag]


def test_a_scanner_s_rounding_is_no_other_protocol():
    rng = np.random.default_rng(0)
    b = np.tile([0, 50, 60, 100, 1000, 1015, 3000.0], 12)
    shapes, te = np.repeat([1, -0.5], 42), np.tile(np.repeat([0.06, 0.09], 21), 2)

    def protocol(b=b, shapes=shapes, te=te, hertz=40):
        volumes = Acquisition.from_gradients(b, rng.normal(size=(84, 3)), shapes, te=te)
        return ProtocolKind(
            volumes.select(rng.permutation(84)), {"EncodingFrequency": [hertz] * 84}
        )

    for _ in range(20):
        rounded = np.abs(b + rng.choice([-5, 0, 5], 84)), shapes, te + rng.uniform(0, 1e-4, 84)
        assert protocol(*rounded, hertz=41) == protocol()
    others = {"b": 1.1 * b}, {"b": np.sort(b)}, {"shapes": 1}, {"te": te + 0.002}, {"te": None}
    assert all(protocol(**other) != protocol() for other in (*others, {"hertz": 80}))


def test_regions_of_different_names_share_no_column(copy, tmp_path, capfd):
    clone(copy, "02")
    image = atlas(tmp_path)
    for subject, names in (("01", "3\tleft\n41\tsame\n"), ("02", "3\tright\n41\tsame\n")):
        (tmp_path / "dseg.tsv").write_text(names)
        tracts = [str(save(tmp_path / "CST.tck", bundle(1)))] * (subject == "01")
        words = "--regions", str(image), "--participant-label", subject
        assert measure([str(copy.out), *tracts, *words]) == 0
    assert group(copy) == 0
    first, second = table(copy.out / "group.tsv")
    assert first["region_dseg_41_t2"] == second["region_dseg_41_t2"] != "n/a"
    assert first["region_dseg_3_left_t2"] == second["region_dseg_3_right_t2"] != "n/a"
    assert second["region_dseg_3_left_t2"] == "n/a" and "region_dseg_3_t2" not in first
    said = capfd.readouterr().err
    logged(said, "label-names", "3 (left or right)")
    logged(said, "missing-results", "sub-02", "bundle CST")
    assert second["why_empty"] == "Not measured: bundle CST."


def test_text_stays_text(copy):
    (copy.bids / "participants.tsv").write_text(
        'participant_id\t<b>site</b>\tnote\t=title\nsub-01\t<script>x()</script>\t"a\tb\nc"\t=1+1\n'
    )
    assert group(copy) == 0
    (row,) = table(copy.out / "group.tsv")
    assert (row["note"], row["'=title"]) == ("a b c", "'=1+1")
    page = Page(copy.out / "group.html")
    assert "<script>x()</script>" in page.text and "<b>site</b>" in page.text
    assert "script" not in {tag for tag, _ in page.tags}


def test_failed_and_damaged_scans_get_rows_and_set_the_status(copy):
    clone(copy, "02")
    copy.path("dtd", "s0", "median", prefix="sub-02").write_bytes(b"damaged")
    note_failure(copy.out, subject_record("03"), ["No gradients."])
    assert group(copy) == 1
    rows = table(copy.out / "group.tsv")
    assert [(r["status"], r["voxels"]) for r in rows] == [
        ("complete", "128"),
        *[("failed", "n/a")] * 2,
    ]
    assert "No gradients." in Page(copy.out / "group.html").text


def test_refusals(copy, tmp_path, capfd):
    assert main([str(copy.bids), str(tmp_path / "new"), "group"]) == 2
    assert not (tmp_path / "new").exists()
    (copy.bids / "participants.tsv").write_text("participant_id\tage\nsub-01\t3\nsub-01\t4\n")
    assert group(copy) == 1 and "two different rows" in capfd.readouterr().err


def test_outliers_need_a_group_and_a_real_difference():
    assert not outliers(np.array([1, 1.01, 9])).any()
    assert not outliers(np.array([100, 100, 100, 100, 100, 101])).any()
    assert outliers(np.array([0, 0, 0, 0, 0, 40])).tolist() == [False] * 5 + [True]
    assert outliers(np.random.default_rng(0).normal(size=1000)).mean() < 0.005


@pytest.mark.skipif(not shutil.which("bids-validator-deno"), reason="needs the BIDS validator")
def test_the_validator_accepts_a_folder_with_everything(copy, tmp_path):
    from bids_mcdpc.cli.voxel import main as draw

    assert measure([str(copy.out), str(save(tmp_path / "a.tck", bundle(0)))]) == 0
    assert draw([str(copy.out), "--voxel", "3", "3", "0"]) == 0 and group(copy) == 0
    result = subprocess.run(["bids-validator-deno", copy.out], capture_output=True, text=True)
    assert result.returncode == 0, result.stdout


def test_another_release_or_commit_is_flagged_and_an_unknown_commit_is_not(copy):
    write_record(copy.record().path(copy.out), replace(copy.record(), software_commit="aaaaaaa"))
    clone(copy, "02")
    clone(copy, "03", software_commit="bbbbbbb")
    clone(copy, "04", software_commit=None)
    clone(copy, "05", software_commit=None, software_version="0.1.0")
    assert group(copy) == 0
    rows = table(copy.out / "group.tsv")
    assert [row["unlike_in"] for row in rows] == ["n/a", "n/a", "the commit", "n/a", "the release"]
    assert rows[2]["release"].endswith("(commit bbbbbbb)") and rows[4]["release"] == "0.1.0"
    assert float(rows[0]["ufa"]) > float(rows[0]["fa"]) > 0


def test_sessions_and_scanners_are_joined_and_compared(copy, tmp_path, capsys):
    for session, tesla in zip("abc", (3, "2.89T", 7), strict=True):
        clone(copy, "02", session, scanner={"MagneticFieldStrength": tesla})
    shutil.copytree(copy.bids, raw := tmp_path / "raw")
    (raw / "participants.tsv").write_text("participant_id\tage\nsub-01\t20\nsub-02\t30\n")
    (raw / "sub-02").mkdir()
    (raw / "sub-02/sub-02_sessions.tsv").write_text("session_id\tage\nses-b\t31\nses-c\t32\n")
    assert group(copy, "-d", str(raw)) == 0
    assert [(r["age"], r["field_strength"]) for r in table(copy.out / "group.tsv")] == [
        ("20", "n/a"),
        ("30", "3"),
        ("31", "2.89"),
        ("32", "7"),
    ]
    said = capsys.readouterr().err
    assert "ses-b" not in logged(said, "unlike-scans", "sub-02_ses-c", "field strength")
    logged(said, "participants", "no row for sub-02_ses-a")
