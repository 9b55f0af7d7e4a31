"""Tests at the group level, on copies of one scan whose values are drawn anew."""

import json
import shutil
from dataclasses import replace
from functools import partial

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

from benchmarks.cohort import change, linked
from bids_mcdpc.app.inference import Inference
from bids_mcdpc.cli.arguments import parse_options
from bids_mcdpc.cli.bundles import main as measure
from bids_mcdpc.derivatives.maps import write_fixel_index, write_fixel_list
from bids_mcdpc.derivatives.record import read_records
from bids_mcdpc.io.bids.participants import read_participants
from bids_mcdpc.reports.group import gathered
from bids_mcdpc.stats.formula import ModelError
from tests.command import Study
from tests.findings import found, logged
from tests.release.test_promises import RELEASES, unpacked
from tests.reports.crossing import Page, bundle, mrtrix, needs_mrtrix, save
from tests.reports.test_group import group
from tests.reports.test_regions import atlas

SUBJECTS, PATIENT = 14, "<i>patient</i>"
FIXELS, GAP = "space-MNI_fixels", [np.nan, *[1] * 7]


def read(path):
    return pd.read_csv(path, sep="\t")


def measured(crossing, folder):
    """One scan with two bundles of its own, the same as an atlas's, regions and 8 fixels."""
    shutil.copytree(crossing.out, one := folder / "one")
    tracts = (str(save(folder / f"{name}.tck", bundle(n))) for n, name in enumerate(("AF", "CST")))
    assert measure([str(one), *tracts, "--nodes", "8", "--regions", f"mine={atlas(folder)}"]) == 0
    stem = one / "sub-01/dwi/sub-01"
    shutil.copytree(f"{stem}_bundles", f"{stem}_atlas-HCP1065_bundles")
    (fixels := stem.with_name(f"sub-01_{FIXELS}")).mkdir()
    write_fixel_index(fixels, np.ones((2, 2, 2), int), np.tile([1.0, 0, 0], (8, 1)), np.eye(4))
    write_fixel_list(fixels / "t2axon.nii", np.full(8, 0.08))
    return one


def draw_values(path, rng, after):
    """``after`` raises the atlas's CST with its nodes 3 to 5, a region, and a fixel."""
    raised = {
        "atlas-HCP1065_bundles/bundles.tsv": [1],
        "atlas-HCP1065_bundles/profiles.tsv": [10, 11, 12],
        "bundles/bundles.tsv": [],
        "bundles/profiles.tsv": [],
        "regions/regions.tsv": [1],
        f"{FIXELS}/t2axon.nii": [5],
    }
    for ending, places in raised.items():

        def drawn(old, places=places):
            more = 0.02 * after * np.isin(np.arange(len(old)), places)
            return rng.normal(0.08, 0.001, len(old)) + more

        change(path(ending), "t2axon_mean", drawn)


@pytest.fixture(scope="module")
def cohort(crossing, tmp_path_factory):
    """The even subjects are patients, who move more and have changed by session b.

    sub-01 lacks session a, sub-03 its own bundles, and sub-05 an age. Those of the second year
    have another scanner, and lack a fixel.
    """
    study, rng = Study(tmp_path_factory.mktemp("cohort")), np.random.default_rng(0)
    one, record = measured(crossing, study.root), crossing.record()
    rows = ["participant_id\tgroup\tage\tsex\tdiagnosis\thand\tcity\tnone\tyear"]
    for number in range(1, SUBJECTS + 1):
        patient, label = number % 2 == 0, f"{number:02d}"
        for session in "ab"[number == 1 :]:
            motion = {"mean_framewise_displacement": rng.uniform(0.3, 0.4) * (1 + patient)}
            motion |= {"largest_framewise_displacement": 1, "volumes_with_dropout": 0}
            more = {"steps": {"motion": motion}, "scanner": {"Manufacturer": "AB"[number > 7]}}
            own = linked(one, record, study.out, label, session, **more)
            draw_values(partial(own.path, study.out), rng, patient and session == "b")
            if number > 7:
                change(own.path(study.out, f"{FIXELS}/t2axon.nii"), "", lambda v: v * GAP)
            change(own.path(study.out, "bundles/bundles.tsv"), "b0sin4", lambda _: rng.random(2))
            if number == 3:
                shutil.rmtree(own.path(study.out, "bundles"))
        age = "N/A" if number == 5 else f"{rng.integers(20, 70)},5"
        cells = PATIENT if patient else "<b>control</b>", age, "MmFF"[number % 4], "ny"[patient]
        cells += "RL"[number == 2], f"c{label}x", "n/a", str(2020 + (number > 7))
        rows.append("\t".join([f"sub-{label}", *cells]))
    study.bids.mkdir()
    (study.bids / "participants.tsv").write_text("\n".join(rows))
    return study


@pytest.fixture(scope="module")
def tested(cohort):
    """After a test of session b, in stats/."""
    words = "--model", "group + age + sex", "--test", "group", "--quantities", "t2axon", "fa"
    assert group(cohort, *words, "--session-label", "b", "--permutations", "1000") == 0
    return cohort.out


@pytest.fixture(scope="module")
def infer(cohort):
    """Makes a model of all scans, which are read once."""
    records, participants = read_records(cohort.out), read_participants(cohort.bids)
    options = parse_options([str(cohort.bids), str(cohort.out), "group", "--permutations", "500"])
    options = replace(options, stats_dir=cohort.root / "other")
    with gathered(cohort.out, records, participants, [], lambda scans: None, 1) as sample:
        yield lambda model, *tests, **more: Inference(
            sample, replace(options, model=model, tests=tests, **more)
        )


def assert_least_squares(results, long, keys, model):
    for row in results[results.quantity == "t2axon"].itertuples():
        own = long[np.all([long[key] == getattr(row, key) for key in keys], axis=0)]
        theirs = smf.ols(f"t2axon_mean ~ {model}", own).fit()
        name = f"group[T.{PATIENT}]"
        wanted = (
            theirs.nobs,
            theirs.params[name],
            *theirs.conf_int().loc[name],
            theirs.pvalues[name],
        )
        assert (row.n, row.effect, row.lower, row.upper, row.p) == pytest.approx(wanted, rel=1e-4)


@pytest.mark.parametrize(
    ("kind", "keys", "changed"),
    [
        ("bundles", ["atlas", "bundle"], [["HCP1065", "CST"]]),
        ("profiles", ["atlas", "bundle", "node"], [["HCP1065", "CST", n] for n in (3, 4, 5)]),
        ("regions", ["atlas", "name"], [["mine", "'=<b>y</b>"]]),
    ],
)
def test_the_results_are_statsmodels_of_the_long_tables(tested, kind, keys, changed):
    results, long = read(tested / f"stats/{kind}.tsv"), read(tested / f"group_{kind}.tsv")
    assert_least_squares(results, long, keys, "group + age + sex")
    strong = results[(results.p_fwe < 0.05) & (results.effect > 0.01)]
    assert strong[keys].to_numpy().tolist() == changed
    assert results.n.tolist() == [12 if own == "own" else 13 for own in results.atlas]
    assert {"session_id", "scanner", "fd_mean", "residual", "b0sin4"} < set(long)
    assert list(json.loads((tested / f"group_{kind}.json").read_text())) == list(long)


def test_the_wide_table_has_only_the_users_own_bundles(tested):
    wide, long = read(tested / "group.tsv"), read(tested / "group_bundles.tsv")
    own = long[(long.atlas == "own") & (long.bundle == "CST")]
    assert wide.bundle_CST_t2axon.dropna().tolist() == own.t2axon_mean.tolist()
    assert not any("HCP" in title for title in wide)


def test_the_templates_fixels_are_tested(tested):
    results, people = read(tested / "stats/fixels/fixels.tsv"), read(tested / "group_regions.tsv")
    people = people.drop_duplicates("participant_id")
    paths = sorted(tested.glob(f"sub-*/ses-b/dwi/*_{FIXELS}/t2axon.nii"))
    values = np.array([nib.load(path).get_fdata().ravel() for path in paths])
    long = pd.concat(people.assign(fixel=n, t2axon_mean=own) for n, own in enumerate(values.T))
    assert_least_squares(results, long, ["fixel"], "group + age + sex")
    stored = nib.load(tested / "stats/fixels/t2axon_group_p_fwe.nii").get_fdata().ravel()
    assert stored == pytest.approx(results.p_fwe, rel=1e-4) and stored[5] < 0.05


@needs_mrtrix
def test_mrtrix_reads_the_tested_fixels(tested, tmp_path):
    mrtrix(
        "fixel2voxel", tested / "stats/fixels/t2axon_group_effect.nii", "max", tmp_path / "a.nii"
    )
    assert np.argwhere(nib.load(tmp_path / "a.nii").get_fdata() > 0.01).tolist() == [[1, 0, 1]]


def test_the_pages_show_the_design_and_keep_text_as_text(tested):
    families = json.loads((tested / "stats/model.json").read_text())["families"]
    assert "t2axon, group: all 4 bundles" in families
    for name in ("stats/report.html", "group.html"):
        page = Page(tested / name)
        assert f"{PATIENT} - <b>control</b>" in page.text and not page.values("i", "class")
        assert all(family in page.text for family in families)
        assert "stretch" in page.values("rect", "class") and "13 scans of 13 subjects" in page.text
        logged(page.text, "confounded", "fd_mean")
        logged(page.text, "left-out-of-test", "sub-05_ses-b", "age")
    logged(page.text, "typed-column", "sex", "'m'")
    assert "Quality by group, sex, scanner" in page.text
    assert len(page.values("img", "src")) == SUBJECTS + 1


def test_a_group_by_time_effect_is_found_with_a_session_absent(infer):
    analysis = infer("group * session", "group:session").run(["t2axon"])
    results = read(analysis.folder / "bundles.tsv").set_index(["atlas", "bundle"])
    row = results.loc["HCP1065", "CST"]
    assert (row.n, row.subjects, row.term) == (27, 14, "group:session_id")
    assert row.effect == pytest.approx(0.02, abs=0.004) and row.p_fwe < 0.05


def test_a_column_of_the_bundles_is_a_term_and_a_later_model_replaces_the_results(infer, cohort):
    folder = cohort.root / "twice"
    infer("group", stats_dir=folder).run(["t2axon"])
    (folder / "notes.txt").write_text("mine")
    analysis = infer("b0sin4 + fd_mean", stats_dir=folder).run(["t2axon"])
    found(analysis.findings, "left-out-of-test", "fixels", "b0sin4")
    results = read(folder / "bundles.tsv")
    assert np.isfinite(results.p).tolist() == (results.atlas == "own").tolist()
    assert not (folder / "fixels").exists() and (folder / "notes.txt").exists()


def test_what_goes_with_the_tested_term_is_named(infer):
    findings = infer("year + hand").run(["t2axon"]).findings
    for what in ("the scanner", "acquired or processed", "missing values in the fixels"):
        found(findings, "confounded", "year", what)
    found(findings, "typed-column", "hand", "'L'")


@pytest.mark.parametrize(
    ("model", "tests", "named"),
    [
        ("group + aeg", [], "no column aeg. Did you mean age"),
        ("group", ["age"], "age is no term"),
        ("group + diagnosis", [], "diagnosis follows from group"),
        ("group + none", [], "column none is n/a in every scan"),
        ("group + volumes", [], "column volumes is"),
        ("city * session", [], "27 scans are too few.*city"),
        ("hand", [], "too few subjects to test hand"),
        ("group + subject", [], "group does not vary within subjects"),
        ("group + bundle", [], "Each bundle is tested by itself"),
    ],
)
def test_a_model_that_cannot_be_tested_names_the_column(infer, model, tests, named):
    with pytest.raises(ModelError, match=named):
        infer(model, *tests)


def test_a_refusal_writes_nothing_and_spares_other_files(cohort, tmp_path, capfd):
    (tmp_path / "bundles.tsv").write_text("mine")
    few = "--participant-label", "01", "--stats-dir", str(tmp_path)
    for words, named in (
        (["--model", "exit()"], "'exit'"),
        (["--test", "group"], "bundles.tsv is not a result of ours"),
        (["--test", "group", "--quantities", "t3"], "no table has the quantity t3"),
    ):
        assert group(cohort, *few, *words) == 2
        assert named.lower() in capfd.readouterr().err.lower()
    assert [path.read_text() for path in tmp_path.iterdir()] == ["mine"]


@pytest.mark.parametrize("release", RELEASES, ids=lambda path: path.name)
def test_the_folders_of_earlier_releases_are_tested(release, tmp_path):
    old, study = unpacked(release, tmp_path / "old") / "out", Study(tmp_path)
    (record,), values = read_records(old, "01"), [0.07, 0.072, 0.081, 0.085]
    study.bids.mkdir()
    (study.bids / "participants.tsv").write_text("participant_id\tg\n0\ta\n1\ta\n2\tb\n3\tb\n")
    for number, value in enumerate(values):
        path = linked(old, record, study.out, str(number), None).path(study.out, "bundles")
        change(path / "bundles.tsv", "t2_mean", lambda old, value=value: 0 * old + value)
    assert group(study, "--test", "g", "--quantities", "t2") == 0
    assert read(study.out / "stats/bundles.tsv").effect.tolist() == pytest.approx([0.012])
    logged(Page(study.out / "stats/report.html").text, "weak-test", "4 subjects")
