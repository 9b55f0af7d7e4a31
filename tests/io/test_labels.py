"""Label images and their tables of names, as people and other programs save them."""

import nibabel as nib
import numpy as np
import pytest

from bids_mcdpc.core.findings import InputError
from bids_mcdpc.io.bids.companions import Owner
from bids_mcdpc.io.labels import read_labels
from tests.findings import found
from tests.io.datasets import LAS, write_image

OWNER = Owner("01")
VALUES = np.array([0.0, 17, 53, 2035]).reshape(2, 2, 1)
CLEAN = {1: "Área 4", 2: "right"}


def named(folder, text, encoding="utf-8", labels=(0, 1, 2)):
    (folder / "names.txt").write_bytes(text.encode(encoding))
    image = write_image(folder / "a.nii", np.reshape(labels, (-1, 1, 1)))
    return read_labels(image, OWNER, folder / "names.txt")


@pytest.mark.parametrize(
    "text",
    [
        "index\tname\n1\tÁrea 4\n2\tright\n",
        "index\tname\tcolor\n0\tBackground\t#000000\n# cortex\n1\tÁrea 4\t#f00\n2\tright\t#0f0\n",
        "index\tlabel\n1.0\tÁrea 4\n2.0\tright\n",
        "color,name,index\n#ff0000,Área\xa04,1\n#00ff00,right,2\n",
        "Label\tName\n1\tÁrea 4\n2\tright\n",
        "The region name and index\n\nROI_Name;ROI ID\r\nÁrea 4;1\r\nright;2\r\n;\r\n",
        ',index,id,region\n0,0,1,"Área 4"\n1,1,2,right\n',
        "# Index  Name\n1  Área 4\n2  right\n",
        "1\tÁrea 4\n2\tright\n",
        "1,Área 4\n2,right\n",
        "1 Área 4\n2 right\n",
        "#No. Label Name:   R G B A\n\n0 Unknown 0 0 0 0\n1  Área 4   70 130 180 0\n"
        "2\tright\t1\t2\t3\t0  # a remark\n#3 old 0 0 0 0\n41 elsewhere 0 225 0 0\n",
        '# IDX -R- -G- -B- -A-- VIS MSH LABEL\n0 0 0 0 0 0 0 "Clear Label"\n'
        '1 255 0 0 0.5 1 1 "Área 4"\n2 0 255 0 1 1 1 "right"\n',
    ],
)
def test_a_table_gives_the_clean_one_s_names(tmp_path, text):
    for encoding in ("utf-8", "utf-8-sig", "utf-16"):
        labels = named(tmp_path, text, encoding)
        assert labels.regions == CLEAN and not labels.warnings
    labels = named(tmp_path, text, "cp1252")
    assert labels.regions == CLEAN and found(labels.warnings, "text-encoding", "names.txt", "'Área")


@pytest.mark.parametrize(
    ("text", "encoding", "cause"),
    [
        ("left\nright\n", "utf-8", "index and name"),
        ("index\tname\n", "utf-8", "index and name"),
        ("index\tname\n1.5\tleft\n", "utf-8", "no whole number"),
        ("index\tname\n1\t胼胝体\n", "gbk", "UTF-8"),
        ("index\tname\n1\tмост\n", "cp1251", "UTF-8"),
    ],
)
def test_a_table_that_cannot_be_read_is_refused(tmp_path, text, encoding, cause):
    with pytest.raises(InputError, match=cause):
        named(tmp_path, text, encoding)


def test_a_table_that_counts_from_0_is_shifted_only_if_the_image_confirms_it(tmp_path):
    text = "index\tname\n0\tÁrea 4\n1\tright\n"
    labels = named(tmp_path, text)
    assert labels.regions == CLEAN and found(labels.warnings, "label-names", "'Área 4' is label 1")
    labels = named(tmp_path, text, labels=(0, 1))
    assert labels.regions == {1: "right"} and found(labels.warnings, "label-names", "0 to 'Área 4'")
    labels = named(tmp_path, text.replace("Área 4", "Unknown"))
    assert labels.regions == {1: "right", 2: "2"} and found(
        labels.warnings, "label-names", "labels 2"
    )


@pytest.mark.parametrize("kind", ["i2", "u2", "mgz"])
def test_scaled_labels_and_freesurfer_s_are_read(tmp_path, kind):
    path = tmp_path / ("aseg.mgz" if kind == "mgz" else "aseg.nii")
    image = nib.MGHImage(VALUES.astype("i4"), LAS)
    (image if kind == "mgz" else nib.Nifti1Image(VALUES, LAS, dtype=kind)).to_filename(path)
    (tmp_path / "aseg.tsv").write_text("index\tname\n17\ta\n53\tb\n2035\tc\n")
    labels = read_labels(path, OWNER)
    assert np.array_equal(labels.image, VALUES) and np.allclose(labels.affine, LAS)
    assert labels.regions == {17: "a", 53: "b", 2035: "c"} and not labels.warnings


@pytest.mark.parametrize(
    ("values", "dtype", "cause"),
    [
        (VALUES, "u1", "scl_slope"),
        (VALUES / 2, "i2", "nearest-neighbour"),
        (VALUES / 2035, "u1", "probability map"),
        (np.linspace(0, 200, 400).reshape(20, 20, 1), "u1", "nearest-neighbour"),
    ],
)
def test_scaled_values_that_are_no_labels_are_refused(tmp_path, values, dtype, cause):
    nib.Nifti1Image(values, LAS, dtype=dtype).to_filename(tmp_path / "a.nii")
    with pytest.raises(InputError, match=cause):
        read_labels(tmp_path / "a.nii", OWNER)


def test_mrtrix_s_table_gives_each_node_its_first_long_name(tmp_path):
    rows = ["0 ??? Unknown", "1 L.TH Left-Thalamus", "1 L.TH Left-Thalamus-Proper", "2 R.CA Área 4"]
    text = "# Nodes\n\n" + "".join(f"{row}   0 118 14 255\n" for row in rows)
    assert named(tmp_path, text).regions == {1: "Left-Thalamus", 2: "Área 4"}
