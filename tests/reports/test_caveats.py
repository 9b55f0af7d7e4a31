"""The caveats of the maps, in the tables that are made from them and in the reports."""

import json
from dataclasses import replace
from functools import partial

import numpy as np
import pytest

from bids_mcdpc import Finding
from bids_mcdpc.cli.bundles import main
from bids_mcdpc.derivatives.outputs import POOLED, ROWS, map_stem
from bids_mcdpc.derivatives.record import write_record
from bids_mcdpc.derivatives.result import BIASED, SavedFit
from bids_mcdpc.derivatives.tables import column_caveats
from bids_mcdpc.reports.group import gather_caveats, with_group_caveats
from bids_mcdpc.reports.sections import Sections
from bids_mcdpc.reports.summary import FIBRES, Statistic
from tests.findings import logged
from tests.reports.crossing import Page, bundle, save, status, table
from tests.reports.test_group import clone, group
from tests.reports.test_regions import atlas

run = partial(status, main)
VOXELS = Finding("two-times", "Doubt the voxels.", ["t2", "t2thin", "ufa", "s0", "fthin"], ["dtd"])
EDGE = Finding("out-of-range", "Doubt what is not pooled.", ["r2", "t2", "weight"], ["mcdpc"])
ECHOES = Finding("narrow-times", "Doubt <b>every</b> T2.", ["r2", "t2", "t2axon"])
PRIOR = Finding("prior", "Doubt the pooled daxon.", ["daxon"], ["pooled"])
OWN = Finding("prior", "Doubt the voxel's own daxon.", ["daxon", "misfit"], ["sm"])
FIELD = Finding("main-field", "Doubt the main field.", ["b0angle"])
COUNT = Finding("no-high-b", "Doubt the number of fibres.", ["count"], ["mcdpc"])
CAVEATS = VOXELS, EDGE, ECHOES, PRIOR, OWN, FIELD, COUNT


def give_caveats(study, caveats=CAVEATS, subject="01"):
    record = study.record(subject)
    write_record(record.path(study.out), replace(record, findings=list(caveats)))


def give_uncoded_caveats(study, caveats=CAVEATS):
    """As releases up to 0.3.0 did: only the sidecars tell which maps each concerns."""
    record = study.record()
    stored = json.loads(record.path(study.out).read_text())
    del stored["findings"], stored["coded"]
    record.path(study.out).write_text(json.dumps(stored | {"warnings": [], "caveats": []}))
    for key in ROWS:
        if (path := study.out / record.folder / f"{map_stem(record.prefix, key)}.json").exists():
            texts = [own.text for own in caveats if own.concerns(key.model, key.param)]
            path.write_text(json.dumps({"Caveats": texts}))


def measure(study, folder, subject="01"):
    files = save(folder / "CST.tck", bundle(1)), "--regions", f"mine={atlas(folder)}"
    assert run(study, *files, "--nodes", 2, "--participant-label", subject) == 0


def stored_by_0_3_0(study, subject="01"):
    path = study.record(subject).path(study.out, POOLED)
    stored = {name: rows[:3] if rows.ndim else 1 for name, rows in np.load(path).items()}
    np.savez(path, **stored | {"places": np.load(path)["places"]})


def described(study, name):
    (path,) = study.out.glob("group.json" if name == "group" else f"sub-01/dwi/*/{name}.json")
    return json.loads(path.read_text())


def assert_caveats(entries, expected, coded=True):
    for titles, caveats in expected.items():
        for title in titles.split():
            pairs = zip(
                *(entries[title].get(k, []) for k in ("CaveatCodes", "Caveats")), strict=True
            )
            wanted = [(c.code if coded else "uncoded", c.text) for c in caveats]
            assert list(pairs) == wanted, title


@pytest.mark.parametrize("coded", [True, False])
def test_each_column_has_the_caveats_of_its_own_map(copy, tmp_path, coded):
    (give_caveats if coded else give_uncoded_caveats)(copy)
    measure(copy, tmp_path)
    expected = {
        "t2_mean t2_lower t2_se t2axon_mean r2_mean": [ECHOES],
        "t2_voxel t2_voxelse": [VOXELS, ECHOES],
        "weight_mean": [EDGE],
        "daxon_upper": [PRIOR],
        "b0sin4": [FIELD],
        "crossing": [COUNT],
        "diso_mean": [],
    }
    for name in ("bundles", "profiles", "regions"):
        assert_caveats(described(copy, name), expected, coded)
    assert_caveats(described(copy, "bundles"), {"t2_crossing": [ECHOES], "length": []}, coded)
    assert_caveats(described(copy, "regions"), {"ufa_voxel": [VOXELS], "fibres": [COUNT]}, coded)


def test_without_pooling_the_caveats_are_those_of_the_fibres_own_maps(copy):
    give_caveats(copy)
    files = [name for name in copy.record().files if "pooled" not in name]
    scan = SavedFit(copy.out, replace(copy.record(), files=files))
    assert column_caveats(scan, ["t2_mean", "r2_sd", "daxon_mean"]) == {
        "t2_mean": (EDGE, ECHOES),
        "r2_sd": (EDGE, ECHOES),
        "daxon_mean": (OWN,),
    }


def test_the_group_and_the_report_take_caveats_from_the_maps_of_stored_tables(copy, tmp_path):
    clone(copy, "02")
    for subject in ("01", "02"):
        measure(copy, tmp_path, subject)
    give_caveats(copy)
    give_caveats(copy, [ECHOES], "02")
    assert group(copy) == 0
    entries = described(copy, "group")
    expected = {
        "bundle_CST_t2 bundle_CST_t2_se region_mine_3_r2": [ECHOES],
        "thin_t2 ufa fthin residual": [VOXELS],
        "fibre_daxon misfit": [OWN],
        "voxels thick_t2 bundle_CST_streamlines": [],
        "region_mine_3_t2_voxel": [VOXELS, ECHOES],
        "region_mine_3_daxon": [PRIOR],
        "bundle_CST_b0sin4": [FIELD],
        "fibre_t2": [EDGE, ECHOES],
        "count_2": [COUNT],
    }
    assert_caveats(entries, expected)
    assert entries["fibre_t2"]["CaveatScans"] == ["1 of 2: sub-01", "2 of 2"]
    page = Page(copy.out / "group.html")
    assert [page.text.count(caveat.text) for caveat in CAVEATS] == [1] * len(CAVEATS)
    assert f"{PRIOR.text} Bundles: daxonRegions: daxon 1 of 2sub-01" in " ".join(page.text.split())
    links = [link for link in page.values("a", "href") if link.startswith("#caveat-")]
    assert set(links) == {f"#{row}" for row in page.values("tr", "id") if row}

    (block,) = Sections(SavedFit(copy.out, copy.record())).table_caveats()
    assert dict(block.table[1:]) == {
        COUNT.text: "crossing, fibres",
        FIELD.text: "b0sin4",
        EDGE.text: "weight",
        ECHOES.text: "r2, r2_voxel, t2, t2_voxel, t2axon",
        VOXELS.text: "t2_voxel, ufa_voxel",
        PRIOR.text: "daxon",
    }


def test_pooled_values_of_0_3_0_are_measured_with_a_warning(copy, tmp_path, capfd):
    measure(copy, tmp_path)
    assert "[biased-pooling]" not in capfd.readouterr().err
    stored_by_0_3_0(copy)
    measure(copy, tmp_path)
    logged(capfd.readouterr().err, "biased-pooling")
    for name in ("bundles", "profiles", "regions"):
        entries = described(copy, name)
        biased = {
            title for title, entry in entries.items() if BIASED.code in entry.get("CaveatCodes", [])
        }
        values = {title for title in entries if "_" in title and "_voxel" not in title}
        assert biased and biased == {title for title in values if not title.startswith("weight")}


def test_tables_that_0_3_0_measured_are_flagged_in_the_group_and_the_report(copy, tmp_path, capfd):
    for subject in ("02", "03"):
        clone(copy, subject)
    for subject in ("01", "02"):
        measure(copy, tmp_path, subject)
    for subject in ("01", "03"):
        stored_by_0_3_0(copy, subject)
    assert group(copy) == 0
    said, entries = capfd.readouterr().err, described(copy, "group")
    assert "sub-01, sub-03: " in logged(said, "biased-pooling")
    for title in ("bundle_CST_daxon", "region_mine_41_r2_lower"):
        assert entries[title]["CaveatCodes"][0] == "biased-pooling"
        assert entries[title]["CaveatScans"][0] == "1 of 2: sub-01"
    assert "biased-pooling" not in entries["fibre_daxon"].get("CaveatCodes", [])
    others = [*copy.record().warnings, *copy.record().caveats]
    assert table(copy.out / "group.tsv")[0]["warnings"] == str(len(others) + 1)
    assert copy.run("--reports-only", "--participant-label", "01") == 0
    for name in ("group", "sub-01"):  # as a warning, and as a caveat
        assert Page(copy.out / f"{name}.html").text.count(BIASED.text) == 2


@pytest.mark.parametrize("code", ["prior", "uncoded"])
def test_caveats_that_differ_only_in_numbers_are_one(code):
    def figure(name, share):
        caveats = (Finding(code, f"At an SNR of 50, {name} is off by {share:+}%.", [name]),)
        return Statistic(FIBRES, "a", 1, "", caveats=caveats)

    scans = {f"sub-{n}": {"a": figure("t2axon", n - 5)} for n in range(199)}
    scans["sub-x"] = {"a": figure("t1axon", 7)}
    texts = ["At an SNR of 50, t2axon is off by [-5 to +193]%.", str(*scans["sub-x"]["a"].caveats)]
    assert [(c.finding.text, len(c.scans)) for c in gather_caveats(scans)] == [
        *zip(texts, (199, 1), strict=True)
    ]
    entry = with_group_caveats({}, "a", scans)
    assert entry["Caveats"] == texts and entry["CaveatScans"][0].endswith("sub-9 and 189 more")


def test_findings_of_one_code_and_the_same_quantities_are_one_whatever_they_say():
    said = [Finding("gain", "Series a is brighter."), Finding("gain", "Series b is noisier.")]
    said.append(Finding("intensity-scale", "Series a is brighter."))
    scans = {
        f"sub-{n}": {"a": Statistic(FIBRES, "a", 1, "", caveats=(own,))}
        for n, own in enumerate(said)
    }
    entry = with_group_caveats({}, "a", scans)
    assert entry["CaveatCodes"] == ["gain", "intensity-scale"]
    assert entry["CaveatScans"] == ["2 of 3: sub-0, sub-1", "1 of 3: sub-2"]


def test_a_scans_different_findings_of_one_code_keep_their_texts():
    said = Finding("gain", "Series a is brighter."), Finding("gain", "Series b is noisier.")
    scans = {f"sub-{n}": {"a": Statistic(FIBRES, "a", 1, "", caveats=said[:n])} for n in (1, 2)}
    assert [(caveat.finding, caveat.scans) for caveat in gather_caveats(scans)] == [
        (said[0], ["sub-1", "sub-2"]),
        (said[1], ["sub-2"]),
    ]


@pytest.mark.parametrize("content", ["{", "[]"])
def test_a_damaged_sidecar_of_0_3_0_is_named_and_nothing_is_written(
    copy, tmp_path, capsys, content
):
    give_uncoded_caveats(copy)
    sidecar = copy.path("pooled", "t2", "median").with_suffix("").with_suffix(".json")
    sidecar.write_text(content)
    assert run(copy, save(tmp_path / "CST.tck", bundle(1)), "--regions", atlas(tmp_path)) == 1
    assert f"{sidecar.name} is missing or damaged" in capsys.readouterr().err
    assert not [*sidecar.parent.glob("*_bundles"), *sidecar.parent.glob("*_regions")]
