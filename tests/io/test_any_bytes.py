"""Whatever a file holds, each parser of ours gives a result or our own error."""

import json
from contextlib import suppress

import nibabel as nib
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from bids_mcdpc.core.findings import InputError
from bids_mcdpc.io.bids import layout, sidecars
from bids_mcdpc.io.bids.companions import Owner
from bids_mcdpc.io.bids.dataset import Found, find_scans
from bids_mcdpc.io.bids.participants import Participants, read_participants
from bids_mcdpc.io.images import read_volumes
from bids_mcdpc.io.labels import read_labels
from bids_mcdpc.io.mddmri import read_mfs
from bids_mcdpc.io.text import read_tsv
from bids_mcdpc.io.tractograms import open_tractogram
from bids_mcdpc.physics.acquisition import Acquisition
from bids_mcdpc.physics.relaxation import Dimensions
from bids_mcdpc.simulate.protocol_files import read_protocol
from tests.io.bids.test_qsiprep_sources import merge
from tests.io.datasets import LAS, VECTORS, B, tensors, write_image, write_json, write_series
from tests.io.matlab_files import bt, write_mat

SEEDED = settings(derandomize=True, database=None, max_examples=40, deadline=None)
PIECES = st.binary(max_size=6) | st.sampled_from(
    [
        *(b"\t", b"\n", b" ", b",", b";", b".", b'"', b"#", b"-", b"\0", b"#N/A", b"nan", b"1e999"),
        *(b"1e300", b"0", b"[", b"]", b"{}", b"null", b"\xff\xfe", b"\xff\xff\xff\x7f"),
    ]
)
PLAIN = st.sampled_from([None, True, 0, -1, 0.05, 2, 1e308, 10**400, np.nan, "", "j", "n/a", "\0"])
VALUES = st.recursive(
    PLAIN | st.text(max_size=4),
    lambda inner: (
        st.lists(inner, max_size=3)
        | inner.map(lambda value: [value] * 8)
        | st.dictionaries(st.sampled_from(["Name", "URL", "EchoTime", "run", "a"]), inner)
    ),
    max_leaves=4,
)
FIELDS = [
    *(*sidecars.TIMES, *sidecars.SHAPES, *sidecars.DISTORTION, *sidecars.GENERAL),
    *("TE", "b_delta", "FlipAngle", "RepetitionTimeExcitation", "SeriesDescription", "RawImage"),
    *("GeneratedBy", "DatasetLinks", "SourceDatasets", "dwi", "fmap"),
]
OWNER = Owner("01")
DERIVED = "qsiprep/sub-01/dwi/sub-01_space-ACPC_desc-preproc_dwi"
SIDECARS = [
    *("raw/sub-01/dwi/sub-01_run-1_dwi.json", "raw/sub-01/fmap/sub-01_dir-PA_epi.json"),
    *(f"{DERIVED}.json", "qsiprep/dataset_description.json", "raw/filter.json"),
]


@st.composite
def damaged(draw, content):
    """Any bytes, or more often the content with a few parts replaced."""
    if draw(st.integers(0, 9)) == 9:
        return draw(st.binary(max_size=60))
    for _ in range(draw(st.integers(1, 3))):
        start = draw(st.integers(0, min(len(content), 1100)))
        piece = draw(PIECES)
        end = start + draw(st.sampled_from([len(piece), len(piece), 0, 9, len(content)]))
        content = content[:start] + piece + content[end:]
    return content


@pytest.fixture(scope="module")
def root(tmp_path_factory):
    root = tmp_path_factory.mktemp("sound")
    merge(root / "qsiprep", root / "raw", *[{"PhaseEncodingDirection": "j"}] * 2)
    aims = {"PhaseEncodingDirection": "j-", "IntendedFor": "dwi/sub-01_run-1_dwi.nii.gz"}
    write_series(root / "raw", "sub-01_dir-PA_epi", **aims)
    write_json(root / "raw/filter.json", {"dwi": {"run": [1, "2"]}})
    (root / "participants.tsv").write_text("participant_id\tage\nsub-01\t3\nsub-02\t4\n")
    (root / "table.tsv").write_text("a\tb\n1\t2\n")
    rows = np.column_stack([B, VECTORS, B * 0 + 0.08, B * 0])
    np.savetxt(root / "protocol.txt", rows, "%g", header="bval x y z te ti")
    (root / "names.tsv").write_text("index\tname\n1\tleft\n2\tright\n")
    write_image(root / "labels.nii", np.ones((2, 2, 2)))
    nib.MGHImage(np.ones((2, 2, 2), "i4"), LAS).to_filename(root / "labels.mgh")
    write_image(root / "image.nii", np.ones((2, 2, 2, 2)))
    write_mat(root / "xps.mat", "xps", {"bt": bt(tensors()), "te": B * 0 + 0.08})
    write_mat(root / "mfs.mat", "mfs", {"m": np.ones((2, 2, 2, 1)) * [1, 2e-9, 1e-10, 1, 1, 1]})
    lines = nib.streamlines.Tractogram([np.eye(3), np.ones((2, 3))], affine_to_rasmm=np.eye(4))
    for name in ("lines.tck", "lines.trk"):
        nib.streamlines.save(lines, root / name)
    (root / "lines.trx").mkdir()
    write_json(root / "lines.trx/header.json", {"NB_STREAMLINES": 2, "NB_VERTICES": 4})
    np.ones(12, "<f4").tofile(root / "lines.trx/positions.3.float32")
    np.array([0, 2], "<u4").tofile(root / "lines.trx/offsets.uint32")
    with pytest.MonkeyPatch.context() as patch:  # pybids is slow, and parses none of these files
        patch.setattr(layout, "index_images", lambda tree, subjects: {s: [] for s in subjects})
        yield root


def dataset(path):
    top = next(folder for folder in path.parents if folder.name in ("raw", "qsiprep"))
    if top.name == "raw":
        return find_scans(top, filter_file=top / "filter.json", validate=False)
    return find_scans(top, derivatives=[top.with_name("raw")])


def solutions(path):
    mfs = read_mfs(path, (2, 2, 2), LAS)
    return mfs.components(np.ones((2, 2, 2), bool), mfs.rate_columns(Dimensions(False, False)))


def read_tractogram(path):
    with open_tractogram(path, OWNER) as file:
        return file.select(np.arange(len(file.counts))), file.groups


READERS = {
    "participants.tsv": (lambda path: read_participants(path.parent), Participants),
    "names.tsv": (lambda path: read_labels(path.with_name("labels.nii"), OWNER, path), tuple),
    "labels.nii": (lambda path: read_labels(path, OWNER), tuple),
    "labels.mgh": (lambda path: read_labels(path, OWNER), tuple),
    "table.tsv": (read_tsv, list),
    "protocol.txt": (lambda path: read_protocol(str(path), []), Acquisition),
    "xps.mat": (lambda path: read_protocol(str(path), []), Acquisition),
    "mfs.mat": (solutions, tuple),
    "image.nii": (read_volumes, np.ndarray),
    "lines.tck": (read_tractogram, tuple),
    "lines.trk": (read_tractogram, tuple),
    "lines.trx/header.json": (lambda path: read_tractogram(path.parent), tuple),
    "lines.trx/offsets.uint32": (lambda path: read_tractogram(path.parent), tuple),
    "raw/sub-01/dwi/sub-01_run-1_dwi.bval": (dataset, Found),
    "raw/sub-01/dwi/sub-01_run-1_dwi.bvec": (dataset, Found),
    "raw/sub-01/fmap/sub-01_dir-PA_epi.bval": (dataset, Found),
    "raw/filter.json": (dataset, Found),
    f"{DERIVED}.b": (dataset, Found),
    "qsiprep/sub-01/dwi/sub-01_desc-confounds_timeseries.tsv": (dataset, Found),
}


def check(path, content, reader, kind):
    sound = path.read_bytes()
    path.write_bytes(content)
    try:
        with suppress(InputError):
            assert isinstance(reader(path), kind)
    finally:
        path.write_bytes(sound)


@pytest.mark.parametrize("name", READERS)
def test_the_undamaged_file_is_read(root, name):
    result = READERS[name][0](root / name)
    assert result.scans if isinstance(result, Found) else len(getattr(result, "rows", result))


@pytest.mark.parametrize("name", READERS)
@SEEDED
@given(data=st.data())
def test_a_damaged_file(root, name, data):
    check(root / name, data.draw(damaged((root / name).read_bytes())), *READERS[name])


@pytest.mark.parametrize("name", SIDECARS)
@SEEDED
@given(fields=st.dictionaries(st.sampled_from(FIELDS), VALUES, max_size=4), inner=st.booleans())
def test_any_value_in_any_field(root, name, fields, inner):
    content = json.loads((root / name).read_text())
    sources = content.get("SourceMetadata", {}) if inner else {}
    next(iter(sources.values()), content).update(fields)
    check(root / name, json.dumps(content).encode(), dataset, Found)
