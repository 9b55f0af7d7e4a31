"""One voxel, explained."""

from functools import partial

import numpy as np
import pytest

import bids_mcdpc
from bids_mcdpc.cli import importer
from bids_mcdpc.cli.voxel import main
from bids_mcdpc.derivatives.maps import RESIDUALS, read_residuals
from bids_mcdpc.derivatives.result import choose_scan
from bids_mcdpc.io.importing import write_description, write_raw_scan
from bids_mcdpc.reports.voxel import explain_stored, typical_voxels
from bids_mcdpc.simulate.phantoms import crossings
from bids_mcdpc.simulate.protocols import protocol
from tests.command import signals, two_echoes
from tests.findings import found, issued
from tests.reports.crossing import GRIDS, status

run = partial(status, main)


def scan_of(study):
    return choose_scan(study.out, None, None, None)


def drawn_t2(figure):
    """The values at the large dots of the last panel."""
    assert figure.axes[-1].get_ylabel() == "T2 (ms)"
    return [line.get_ydata()[0] for line in figure.axes[-1].lines if line.get_marker() == "o"]


def test_the_figure_of_an_output_folder_shows_the_values_of_the_maps(crossing):
    figure = bids_mcdpc.plot_voxel(bids_mcdpc.open_fit(crossing.out), (3, 4, 1))
    titles = {axes.get_title("left") for axes in figure.axes}
    assert {"Signal and fit", "Distribution", "ODF and its peaks", "Decision graph"} <= titles
    assert drawn_t2(figure) == pytest.approx(
        1000 * crossing.map("mcdpc", "t2", "median")[3, 4, 1, :2]
    )
    assert figure._repr_png_().startswith(b"\x89PNG")


def test_the_figure_of_an_array_shows_the_values_of_fit():
    data = signals()[1:3, 1:3]
    fitted = bids_mcdpc.fit(data, two_echoes(), n_bootstraps=8, n_threads=1)
    figure = bids_mcdpc.plot_voxel(data, (1, 0, 1), two_echoes(), n_bootstraps=8)
    assert drawn_t2(figure) == pytest.approx(1000 * fitted.fibres("t2")[1, 0, 1, :2])
    assert len(drawn_t2(bids_mcdpc.plot_voxel(data[0, 0, 0], acquisition=two_echoes()))) == 2
    with pytest.raises(ValueError, match="cannot be fitted"):
        bids_mcdpc.plot_voxel(0 * data, (0, 0, 0), two_echoes())
    with pytest.raises(ValueError, match="3 whole numbers"):
        bids_mcdpc.plot_voxel(data, (0, -1, 0), two_echoes())


def test_an_array_is_warned_of_as_by_fit_and_from_the_callers_line():
    acquisition = two_echoes().select(two_echoes().bdelta > -0.4)
    data = signals()[1:3, 1:3, :, two_echoes().bdelta > -0.4]
    data[..., 3], data[..., 8] = 0, np.nan
    mask = np.zeros(data.shape[:3], bool)
    mask[1, 0, 1] = True
    with issued() as of_fit:
        bids_mcdpc.fit(data, acquisition, mask, n_bootstraps=4)
    with pytest.warns(bids_mcdpc.Finding) as caught:
        bids_mcdpc.plot_voxel(data, (1, 0, 1), acquisition, n_bootstraps=4)
    assert [own.message for own in caught] == of_fit
    assert {own.filename for own in caught} == {__file__}
    assert found(of_fit, "one-shape")
    assert found(of_fit, "blank-volumes", "volumes 3", "8,")


def test_the_command(copy, tmp_path):
    assert run(copy, "--mm", *(GRIDS["oblique"] @ (3.3, 4, 0.8, 1))[:3]) == 0
    assert (copy.out / "sub-01/figures/sub-01_voxel-3x4x1.png").stat().st_size > 50_000
    assert run(copy, "--voxel", 0, 0, 0, "-o", path := tmp_path / "grey.pdf") == 0
    assert (content := path.read_bytes()).startswith(b"%PDF")
    assert run(copy, "--voxel", 3, 3, 0, "-o", path) == 2 and path.read_bytes() == content
    assert run(copy, "--voxel", 8, 0, 0) == 2 and run(copy, "--mm", "nan", 0, 0) == 2


def test_typical_voxels_cover_the_counts(crossing):
    counts = crossing.map("mcdpc", "count")[tuple(typical_voxels(scan_of(crossing), 4).T)]
    assert counts.tolist() == [1, 2, 0]


def test_a_repeat_that_differs_from_the_maps_says_so(crossing):
    assert not explain_stored(scan_of(crossing), (3, 3, 0)).note
    scan = scan_of(crossing)
    scan.record.settings["random_seed"] = 1
    assert "differs" in explain_stored(scan, (3, 3, 0)).note


def test_residuals_are_noise_but_for_a_corrupt_volume_in_inversion_recovery(study):
    acquisition = protocol("inversion")
    data = 1000 * crossings((3, 3, 1)).image(acquisition, 100)
    data[..., -1] += 100
    write_description(study.bids, "Test")
    write_raw_scan(study.bids, "sub-01", data, GRIDS["plain"], acquisition)
    assert study.run("--no-reports", "--n-bootstraps", 16) == 0
    table = read_residuals(scan_of(study).path(f"{RESIDUALS}.tsv"))
    assert table["scatter"][:-1].mean() == pytest.approx(10, abs=2.5)
    assert table["residual"][-1] == pytest.approx(100, abs=20)
    assert np.flatnonzero(table["flagged"]).tolist() == [len(acquisition) - 1]


def test_maps_from_saved_solutions_are_explained_by_those(study, tmp_path):
    study.add(data=signals()[1:3, 1:3, :1])
    first = tmp_path / "first"
    assert study.run("--no-reports", "--save-solutions", "--method", "published", out=first) == 0
    assert study.run("--solutions", first) == 0
    assert not explain_stored(scan_of(study), (1, 0, 0)).note
    assert "could not be shown" not in (study.out / "sub-01.html").read_text("utf-8")


def test_maps_from_md_dmri_s_solutions_are_explained_by_those(study, shared):
    folder = shared / "data/published/t1-crossing"
    files = ["--nifti", folder / "0_data/data.nii.gz", "--xps", folder / "0_data/data_xps.mat"]
    assert not importer.main([*map(str, [study.bids, "--participant-label", "01", *files])])
    assert study.run("--solutions", folder / "1_bootstrap", "--method", "published") == 0
    scan = scan_of(study)
    assert not explain_stored(scan, np.argwhere(scan.fitted)[5]).note
    report = (study.out / "sub-01.html").read_text("utf-8")
    assert "with md-dmri" in report and "could not be shown" not in report
