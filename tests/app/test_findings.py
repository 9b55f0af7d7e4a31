"""One fault has one code, whichever way the data come in and wherever it is written down."""

import json

import pytest

from bids_mcdpc import fit, open_fit
from bids_mcdpc.interfaces import MonteCarloInversion
from tests.command import Study, signals, two_echoes
from tests.findings import found, issued

CODE = "rescaled-series"


def rescaled():
    """Each echo is scaled to a common b=0, as by dwicat."""
    data, acquisition = signals(shape=(2, 2, 1)).astype("f4"), two_echoes()
    for te in set(acquisition.te):
        echo = acquisition.te == te
        data[..., echo] *= 500 / data[..., echo & (acquisition.b < 0.11)].mean()
    return data


@pytest.fixture(scope="module")
def faulty(tmp_path_factory):
    study = Study(tmp_path_factory.mktemp("faulty"))
    study.add(data=rescaled())
    assert study.run() == 0
    return study


def test_every_entry_point_gives_the_same_finding(faulty, tmp_path, capfd):
    finding = found(faulty.record().findings, CODE)
    line = f"WARNING: sub-01: {finding} [{CODE}]\n"
    (log,) = faulty.out.glob("logs/*.log")
    assert line in log.read_text("utf-8")

    capfd.readouterr()
    assert faulty.run("--dry-run") == 0
    assert line in capfd.readouterr().err

    image = faulty.bids / "sub-01/dwi/sub-01_dwi.nii.gz"
    outputs = MonteCarloInversion(dwi_files=image, n_bootstraps=2).run(cwd=tmp_path).outputs
    assert outputs.warnings[outputs.codes.index(CODE)] == finding.text

    with issued() as warned:
        result = fit(rescaled(), two_echoes(), n_bootstraps=2, n_threads=1)
    assert found(warned, CODE) == found(result.findings, CODE) == finding
    assert finding in open_fit(faulty.out).caveats("mcdpc", "t2")


def test_the_record_holds_sentences_and_codes(faulty):
    stored = json.loads((faulty.out / "sub-01/dwi/sub-01_record.json").read_bytes())
    assert {CODE, "two-times"} <= {own["code"] for own in stored["findings"]}
    for key, level in {"warnings": "warning", "caveats": "caveat"}.items():
        texts = [own["text"] for own in stored["findings"] if own["level"] == level]
        assert texts and stored[key] == texts


def test_each_sidecar_holds_the_sentences_and_codes_of_its_quantity(faulty):
    result = open_fit(faulty.out)
    assert len(result.names) == len(faulty.maps()) > 100
    for model, param, desc in result.names:
        described, own = faulty.sidecar(model, param, desc), result.caveats(model, param)
        assert described.get("Caveats", []) == [finding.text for finding in own]
        assert described.get("CaveatCodes", []) == [finding.code for finding in own]
    for key in (("dtd", "t2"), ("mcdpc", "r2"), ("sm", "t2axon"), ("pooled", "t2axon")):
        assert CODE in faulty.caveat_codes(*key, "median")
    assert CODE not in faulty.caveat_codes("mcdpc", "direction")
