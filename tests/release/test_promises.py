"""Programs written for a release keep working, and what it stored opens. See capture.py."""

import csv
import json
import tarfile
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest

import bids_mcdpc
from bids_mcdpc.cli.arguments import parse_options
from bids_mcdpc.simulate.phantoms import BUNDLE_T2
from tests.release import surface
from tests.release.capture import run, run_study

# Oldest first.
RELEASES = [Path(__file__).with_name(name) for name in ("faef1a2", "1c0a19d", "2b913d0")]


@pytest.fixture(params=RELEASES, ids=lambda path: path.name)
def release(request):
    return request.param


def released(release, name):
    content = json.loads((release / f"{name}.json").read_text())
    assert content
    return content


def unpacked(release, folder):
    with tarfile.open(release / "study.tar.xz") as archive:
        archive.extractall(folder, filter="data")
    return folder


@pytest.fixture
def old(release, tmp_path):
    """The release's dataset in bids/, and its output in out/."""
    return unpacked(release, tmp_path)


def stored(out):
    files = {path: path.read_bytes() for path in out.glob("sub-*/dwi/**/*.*")}
    assert files
    return files


def record(out, subject):
    return json.loads((out / f"sub-{subject}/dwi/sub-{subject}_record.json").read_text())


def values(out, subject, name):
    return nib.load(out / f"sub-{subject}/dwi/sub-{subject}_{name}_dwimap.nii.gz").get_fdata()


def table(path):
    return list(csv.DictReader(path.read_text().splitlines(), delimiter="\t"))


def test_every_flag_takes_what_it_took(release):
    now = {command: surface.flags(command) for command in surface.COMMANDS}
    for name, then in released(release, "flags").items():
        command, flag = name.split()
        takes = now[command][flag]
        assert takes["nargs"] == then["nargs"] or (then["nargs"], takes["nargs"]) == ("+", "*")
        assert takes["required"] <= then["required"], name
        choices = takes["choices"]
        assert not choices or (then["choices"] and set(then["choices"]) <= set(choices)), name
    known = {name.split()[0] for name in released(release, "flags")}
    required = {f"{c} {flag}" for c in known for flag, takes in now[c].items() if takes["required"]}
    assert required <= released(release, "flags").keys()


def test_every_python_name_takes_what_it_took(release):
    now = surface.api()
    for name, then in released(release, "api").items():
        assert name in now
        if then is None:
            continue
        placed = [p for p in then if p[1].startswith("POSITIONAL")]
        assert now[name][: len(placed)] == placed, name
        assert all(parameter in now[name] for parameter in then), name
        assert all(p in then or p[2] is not None or "VAR" in p[1] for p in now[name]), name


def test_the_next_release_will_list_findings_and_open_fit():
    now = surface.api()
    assert {"Finding", "Finding.code", "Finding.category", "Fit.caveats"} <= now.keys()
    assert [name for name, *_ in now["open_fit"]] == ["output_dir", "participant", "session", "acq"]


def test_released_settings_are_accepted_in_python_and_as_flags(release, old):
    for settings in (
        released(release, "settings"),
        *(record(old / "out", s)["settings"] for s in ("01", "02")),
    ):
        made = bids_mcdpc.Settings(**settings)
        assert json.loads(json.dumps({name: getattr(made, name) for name in settings})) == settings
        words = [w for name, value in settings.items() for w in (f"--{name}", *np.ravel(value))]
        folders = [old / "bids", old / "new", "participant", "-w", old / "work"]
        assert parse_options([str(word) for word in folders + words]).settings == made


def test_the_nipype_interfaces_take_and_give_what_they_did():
    now = surface.nipype()
    for name, then in released(RELEASES[-1], "nipype").items():
        inputs = now[name]["inputs"]
        assert then["inputs"].keys() <= inputs.keys(), name
        assert all(then["inputs"].get(key) for key, needed in inputs.items() if needed), name
        assert set(then["outputs"]) <= set(now[name]["outputs"]), name


def test_a_fresh_run_writes_every_released_name_and_field(tmp_path):
    """All releases ran the same study, so the latest one's input serves."""
    olds = [unpacked(release, tmp_path / release.name) for release in RELEASES]
    new = tmp_path / "new"
    names = run_study(olds[-1], new, tmp_path / "work")
    for release, old in zip(RELEASES, olds, strict=True):
        assert set((release / "outputs.txt").read_text().splitlines()) <= set(names)
        files = [path for path in (old / "out").rglob("*") if path.is_file()]
        assert {".json", ".tsv", ".gz"} <= {path.suffix for path in files}
        for then in files:
            assert_same_layout(then, new / then.relative_to(old / "out"))


def assert_same_layout(then, now):
    if then.suffix == ".json":
        assert json.loads(then.read_text()).keys() <= json.loads(now.read_text()).keys(), then
    elif then.suffix == ".tsv":
        assert table(then)[0].keys() <= table(now)[0].keys(), then
    elif then.suffix == ".gz":
        assert nib.load(then).shape == nib.load(now).shape, then


@pytest.mark.parametrize(("subject", "bids"), [("01", "bids"), ("02", "out")])
def test_old_solutions_give_the_old_distribution_and_the_true_fibres(
    old, inversions, subject, bids
):
    """Those of raw data go with the data as they were fitted, since corrections may improve."""
    out, new, before = old / "out", old / "new", stored(old / "out")
    method = record(out, subject)["settings"]["method"]
    run(
        "bids-mcdpc", old / bids, new, "participant", "--participant-label", subject,
        "--preprocessed", "--solutions", out, "--method", method, "--no-reports",
        "-w", old / "work",
    )  # fmt: skip
    assert inversions.count == 0 and stored(out) == before
    for param in ("s0", "diso", "ddelta2", "r2", "fthin"):
        name = f"model-dtd_param-{param}_desc-median"
        assert np.allclose(values(new, subject, name), values(out, subject, name), 1e-4, 1e-6)
    name, truth = "model-mcdpc_param-t2_desc-median", old / "bids/derivatives/truth"
    t2, true = (values(folder, subject, name) for folder in (new, truth))
    single = (np.count_nonzero(true, axis=3) == 1) & (t2[..., 0] > 0)
    assert single.sum() >= 2
    assert np.median(t2[single, 0] / true[single, 0]) == pytest.approx(1, abs=0.25)


@pytest.mark.parametrize("subject", ["01", "02"])
def test_open_fit_gives_the_old_maps_with_their_old_caveats(release, old, subject):
    out, before = old / "out", stored(old / "out")
    result, bearers = bids_mcdpc.open_fit(out, subject), 0
    paths = [p for p in out.glob(f"sub-{subject}/dwi/*_dwimap.nii.gz") if "mppca" not in p.name]
    assert len(result.names) == len(paths) > 50
    biased = release == RELEASES[2] and subject == "01"
    for path in paths:
        entities = dict(part.split("-") for part in path.name.split("_")[:-1])
        model, param = entities["model"], entities["param"]
        image = nib.load(path).get_fdata(dtype="f4")
        assert np.array_equal(result.map(model, param, entities.get("desc")), image), path.name
        then = json.loads(path.with_suffix("").with_suffix(".json").read_bytes()).get("Caveats", [])
        now = result.caveats(model, param)
        assert {own.text for own in now if own.code == "uncoded"} == set(then), path.name
        others = [own.code for own in now if own.code != "uncoded"]
        assert others == ["biased-pooling"] * (biased and model == "pooled"), path.name
        bearers += bool(then)
    said = record(out, subject)
    assert {*said["warnings"], *said["caveats"]} <= {own.text for own in result.findings}
    assert bearers < len(paths) and (bearers or subject == "01")  # whose protocol is the richer
    assert result.settings.method == said["settings"]["method"] and result.mask.any()
    assert result.mask.shape == result.count.shape and len(result.acquisition) > 100
    assert np.array_equal(result.affine, nib.load(paths[0]).affine) and stored(out) == before


def test_reports_and_the_group_level_read_the_old_folder(old, capfd):
    out, before, rows = old / "out", stored(old / "out"), table(old / "out/group.tsv")
    (out / "group.tsv").unlink()
    for level in (["participant", "--reports-only"], ["group"]):
        run("bids-mcdpc", old / "bids", out, *level, "-w", old / "work")
    assert stored(out) == before and "[stale-table]" not in capfd.readouterr().err
    assert all((out / f"{name}.html").stat().st_size for name in ("sub-01", "sub-02", "group"))
    assert len(rows) == 2
    for then, now in zip(rows, table(out / "group.tsv"), strict=True):
        biased = (
            out / "{0}/dwi/{0}_model-pooled_fibres.npz".format(then["participant_id"])
        ).exists()
        assert_same_row(then | {"warnings": str(int(then["warnings"]) + biased)}, now)


def test_the_pooled_values_of_0_3_0_are_measured_with_a_warning(tmp_path, capfd):
    old = unpacked(RELEASES[2], tmp_path)
    run(
        "bids-mcdpc-bundles",
        old / "out",
        f"again={old}/along-x-01.tck",
        "--participant-label",
        "01",
    )
    assert "[biased-pooling]" in capfd.readouterr().err
    columns = json.loads((old / "out/sub-01/dwi/sub-01_bundles/bundles.json").read_text())
    assert "biased-pooling" in columns["faxon_mean"]["CaveatCodes"]


def assert_same_row(then, now, measured_again=False):
    """Nothing in an old folder tells which errors average out, so new intervals may be wider."""
    for name, text in then.items():
        if measured_again and name.endswith(("_lower", "_upper")) and now[name] != text:
            outwards = (float(now[name]) - float(text)) * (-1 if name.endswith("_lower") else 1)
            assert outwards > -1e-3 * float(text) - 1e-6, name
            continue
        assert now[name] == text or float(now[name]) == pytest.approx(float(text), 1e-3, 1e-6), name


@pytest.mark.parametrize(("subject", "voxel"), [("01", (1, 1, 0)), ("02", (2, 2, 1))])
def test_a_voxel_of_the_old_folder_is_drawn(old, subject, voxel):
    chosen = "--participant-label", subject, "--voxel", *voxel
    run("bids-mcdpc-voxel", old / "out", *chosen, "-o", old / "voxel.svg")
    assert "</svg>" in (old / "voxel.svg").read_text()


def test_the_fibres_of_the_old_folder_are_drawn(old):
    chosen = "--participant-label", "01", "--value", "t2"
    run("bids-mcdpc-figure", old / "out", *chosen, "-o", old / "fibres.svg")
    assert "T2 (ms)" in (old / "fibres.svg").read_text()


def test_a_bundle_joins_the_old_ones(old):
    path = old / "out/sub-01/dwi/sub-01_bundles/bundles.tsv"
    (then,) = table(path)
    again = f"again={old}/along-x-01.tck", "--participant-label", "01", "--nodes", 4
    run("bids-mcdpc-bundles", old / "out", *again)
    rows = {row["bundle"]: row for row in table(path)}
    assert rows["x"].items() >= then.items()
    assert_same_row(then | {"bundle": "again"}, rows["again"], measured_again=True)
    assert float(rows["again"]["t2_mean"]) == pytest.approx(BUNDLE_T2[0], rel=0.25)


def test_an_atlas_joins_the_old_ones(tmp_path):
    old = unpacked(RELEASES[-1], tmp_path)
    path = old / "out/sub-01/dwi/sub-01_regions/regions.tsv"
    before = table(path)
    again = "--regions", f"again={old}/halves_dseg.nii.gz"
    run("bids-mcdpc-bundles", old / "out", "--participant-label", "01", *again)
    rows = {(row["atlas"], row["name"]): row for row in table(path)}
    assert len(before) == 2 and len(rows) == 4
    for then in before:
        assert rows["halves", then["name"]].items() >= then.items()
        assert_same_row(then | {"atlas": "again"}, rows["again", then["name"]], True)
