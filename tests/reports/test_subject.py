"""A subject's report."""

import base64
import shutil
from dataclasses import replace

import numpy as np

from benchmarks.head import Head
from bids_mcdpc import Finding
from bids_mcdpc.cli.run import main
from bids_mcdpc.derivatives.record import write_record
from bids_mcdpc.io.importing import write_description, write_raw_series
from bids_mcdpc.reports import charts
from bids_mcdpc.simulate.phantoms import bundles, crossings
from bids_mcdpc.simulate.protocols import protocol
from tests.command import signals
from tests.findings import found
from tests.reports.crossing import Page

MARKUP = '<script>document.title="run"</script><img src=x onerror="x()"> & $\\frac$'
NARROW = {"width": 800, "height": 800, "deviceScaleFactor": 1, "mobile": False}


def report(study):
    return Page(study.out / "sub-01.html")


def pictures(page):
    return " | ".join(page.values("img", "alt"))


def test_the_report_is_whole_and_needs_no_other_file(crossing):
    page = report(crossing)
    headings = ["[two-times]", "protocol as understood", "outlined", "Residuals"]
    headings += ["Voxel means", "Bin fractions", "Cones of uncertainty", "Typical voxels", "arXiv"]
    places = [page.text.index(heading) for heading in headings]
    assert places == sorted(places)
    for wanted in ("Direction, axial", "T2, axial", "Angle to B0, axial", "By volume"):
        assert wanted in pictures(page)
    for wanted in ("model misfits", "Axonal T2", "Axonal fraction", "ODI"):
        assert wanted in pictures(page)
    priors = [own for own in crossing.record().findings if own.code == "prior"]
    assert any(own.text in page.text for own in priors) and "Standard Model" in page.text
    assert "T1" not in pictures(page)
    assert len(page.values("img", "src")) > 15
    for source in page.values("img", "src"):
        assert base64.b64decode(source.removeprefix("data:image/png;base64,"))[1:4] == b"PNG"
    anchors = {f"#{own.get('id')}" for _, own in page.tags}
    assert set(page.values("a", "href")) <= anchors and not any(page.values("script", "src"))
    assert "founding solutions" in page.text and "16 bootstrap resamples" in page.text


def test_t1_without_t2_by_the_published_method_in_four_voxels_with_nan(study):
    acquisition = protocol("saturation")
    data = 1000 * crossings((2, 2, 1)).image(acquisition, 90)
    data[0, 0, 0], data[..., 5] = np.nan, np.nan
    study.add(data=data, acquisition=acquisition)
    assert study.run("--method", "published", "--mask", study.mask(np.ones((2, 2, 1)))) == 0
    page = report(study)
    assert "T1, axial" in pictures(page) and "Voxel means T1" in pictures(page)
    assert "T2" not in pictures(page) and "could not be shown" not in page.text
    assert "least entropy" in page.text and "founding" not in page.text
    assert found(study.record().findings, "blank-volumes", "volume 5")
    warnings = study.record().warnings
    assert warnings and all(page.text.index(w) < page.text.index("as understood") for w in warnings)


def test_one_voxel_without_any_rate(study):
    study.add(data=bundles((1, 1, 1)).image(protocol("short"), 90), acquisition=protocol("short"))
    assert study.run() == 0
    page = report(study)
    assert "Diso, axial" in pictures(page) and "could not be shown" not in page.text


def test_raw_input_shows_its_corrections_and_names_only_those(study):
    head, acquisition = Head((20, 24, 10), 9.0), protocol("short").select(slice(0, 18))
    write_description(study.bids, "Test")
    for name, sign, code in (("AP", -1, "j-"), ("PA", 1, "j")):
        data = 1000 * head.scan(acquisition, 50, readout=sign * 0.012, seed=sign + 1)
        metadata = {"PhaseEncodingDirection": code, "TotalReadoutTime": 0.012}
        write_raw_series(
            study.bids, f"sub-01_dir-{name}_dwi", data, head.affine, acquisition, metadata
        )
    mask = np.zeros(head.shape)
    mask[8:10, 10:12, 5] = 1
    words = study.arguments("--mask", study.mask(mask, head.affine), "--ignore", "rician")
    assert main([word for word in words if word != "--preprocessed"]) == 0
    page = report(study)
    for wanted in (
        "Noise level",
        "Mean before",
        "Mean after",
        "distortion Before",
        "distortion After",
    ):
        assert wanted in pictures(page)
    assert all(name in page.text for name in ("Veraart J", "Nilsson M", "Andersson JLR"))
    assert all(name in page.text for name in ("Novikov DS, Fieremans", "Westin CF", "Polzehl J"))
    assert "Rician" not in page.text and "could not be shown" not in page.text
    assert "Mean framewise displacement" in page.text


def test_a_failing_figure_costs_neither_the_maps_nor_the_other_figures(study, monkeypatch, capfd):
    monkeypatch.setattr(charts, "protocol_chart", lambda acquisition: 1 / 0)
    study.add(data=signals()[:2, :2, :1])
    assert study.run() == 0
    page = report(study)
    assert study.record().complete and "Direction, axial" in pictures(page)
    assert "could not be shown: division by zero" in page.text
    assert "could not be shown" in capfd.readouterr().err


def test_a_session_that_failed_stands_beside_one_that_did_not(study):
    study.add("sub-01_ses-a", data=0 * signals())
    study.add("sub-01_ses-b", data=signals()[:2, :2, :1])
    assert study.run() == 1
    page = report(study)
    assert page.text.index("no voxel") < page.text.index("as understood")
    assert page.values("h1", "id") == ["sub-01_ses-b"] and "Direction, axial" in pictures(page)


def test_a_failed_and_a_refused_subject_get_their_reports(study):
    study.add(data=0 * signals())
    study.add("sub-02").with_name("sub-02_dwi.bval").unlink()
    assert study.run() == 1
    assert "The run failed" in report(study).text and "no voxel" in report(study).text
    assert ".bval" in Page(study.out / "sub-02.html").text


def test_reports_only_needs_just_the_outputs_and_changes_no_map(copy, crossing):
    shutil.rmtree(copy.bids / "sub-01")
    (copy.out / "sub-01.html").unlink()
    assert copy.run("--reports-only", "--participant-label", "02") == 2
    assert copy.run("--reports-only", "--dry-run") == 0 and not (copy.out / "sub-01.html").exists()
    assert copy.run("--reports-only") == 0
    assert report(copy).text == report(crossing).text
    assert copy.maps() == crossing.maps() and not copy.work.exists()


def test_a_lost_map_is_named(copy):
    copy.path("mcdpc", "cone").unlink()
    assert copy.run("--reports-only") == 1
    assert "param-cone_dwimap.nii.gz" in report(copy).text and "S0" in pictures(report(copy))


def test_no_reports_leaves_no_report_of_earlier_maps(copy):
    assert copy.run("--no-reports", "--n-bootstraps", 2) == 0
    assert not (copy.out / "sub-01.html").exists()
    assert copy.run("--no-reports", "--reports-only") == 2


def test_in_a_browser_pictures_load_and_text_stays_text(copy, browser):
    record = copy.record()
    findings = [Finding("mask", MARKUP, ["t2axon"])]
    changed = replace(record, findings=findings, mask=MARKUP, failure=[MARKUP], protocol=[MARKUP])
    write_record(record.path(copy.out), changed)
    assert copy.run("--reports-only") == 0
    browser.open(copy.out / "sub-01.html")
    browser.call("Emulation.setDeviceMetricsOverride", **NARROW)
    widths = browser.run("[...document.images].map(image => image.naturalWidth)")
    assert len(widths) > 15 and min(widths) > 100 and browser.get("html", "scrollWidth") <= 800
    assert browser.get(".viewer", "dataset.state") == "ready"
    browser.press("[name=value]", "ArrowDown")
    assert MARKUP in browser.get(".viewer .caveats") and browser.run("document.scripts.length") == 1
    assert browser.get("#summary").count(MARKUP) == 3 and browser.get("body").count(MARKUP) > 4
    # No script but the viewer's may run.
    browser.run("document.body.appendChild(document.createElement('script')).text = 'ran = 1'")
    assert browser.run("typeof ran") == "undefined"
