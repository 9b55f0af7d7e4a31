"""Designed protocols. ``python -m benchmarks.design`` judges them by full fits."""

from pathlib import Path

import numpy as np
import pytest

from bids_mcdpc import Acquisition
from bids_mcdpc.checks.protocol import check_protocol
from bids_mcdpc.cli.simulate import main
from bids_mcdpc.physics.acquisition import describe_shells
from bids_mcdpc.physics.relaxation import choose_dimensions
from bids_mcdpc.simulate.planning import design_protocol, sm_error_bounds
from bids_mcdpc.simulate.protocol_files import read_protocol, write_protocol_table
from bids_mcdpc.simulate.protocols import one_shell, protocol
from bids_mcdpc.simulate.tissue import white_matter


def shells(acquisition):
    times = [np.nan_to_num(t) for t in (acquisition.te, acquisition.ti) if t is not None]
    return set(map(tuple, np.c_[acquisition.b, acquisition.bdelta, *times].round(3).tolist()))


@pytest.fixture(scope="module")
def designed(tmp_path_factory):
    path = tmp_path_factory.mktemp("design") / "new/protocol.tsv"
    assert main(["--design", str(path), "--volumes", "200", "--snr", "100"]) == 0
    assert path.read_text().split("\n")[0].split() == "bval x y z bdelta te tr".split()  # noqa: SIM905
    return read_protocol(str(path), [])


def test_it_has_the_volumes_asked_for_from_the_shells_offered(designed):
    assert len(designed) == 200 and shells(designed) <= shells(protocol())
    assert not check_protocol(designed, choose_dimensions(designed)[0])


def test_it_beats_volumes_drawn_at_random(designed):
    rng = np.random.default_rng(0)
    tissues = [white_matter(rng) for _ in range(5)]
    drawn = [protocol().select(rng.permutation(686)[:200]) for _ in tissues]
    ours, theirs = (
        np.mean([sm_error_bounds(t, a, 100)["t2axon"] for t, a in zip(tissues, each, strict=True)])
        for each in ([designed] * 5, drawn)
    )
    assert ours < 0.85 * theirs


def test_directions_are_even_and_drift_is_no_relaxation(designed):
    linear = np.unique(designed.shells[np.isclose(designed.bdelta, 1)])
    assert len(linear)
    for shell in linear:
        axes = designed.axes[designed.shells == shell]
        np.testing.assert_allclose(axes.T @ axes / len(axes), np.eye(3) / 3, atol=0.03)
    time = np.linspace(-1, 1, 200)
    for drift in (time, time**2):
        assert max(abs(np.corrcoef(drift, x)[0, 1]) for x in (designed.te, designed.b)) < 0.15
    assert np.count_nonzero(np.diff(designed.te)) < 16


@pytest.mark.parametrize("offered", [protocol("inversion"), protocol("short"), one_shell(30, 1000)])
@pytest.mark.parametrize("volumes", [60, 900])
def test_other_protocols_keep_what_they_measure(offered, volumes):
    designed = design_protocol(offered, volumes, 50)
    assert len(designed) == volumes and shells(designed) <= shells(offered)
    assert choose_dimensions(designed)[0] == choose_dimensions(offered)[0]


def test_what_cannot_be_designed_is_refused(tmp_path, capsys):
    path = tmp_path / "p.tsv"
    assert main(["--design", str(path), "--volumes", "20"]) == 1 and not path.exists()
    assert "Raise --volumes" in capsys.readouterr().err
    path.write_text("mine")
    assert main(["--design", str(path), "--volumes", "99"]) == 1 and path.read_text() == "mine"
    with pytest.raises(ValueError, match="with a direction"):
        design_protocol(Acquisition.from_gradients([0, 1000], np.eye(3)[:2], 0), 99, 50)


@pytest.mark.parametrize("times", ["0.12 0.1 0", "0.06 2 3", "0.1 2 1.95", "0 2 0", "0.06 0 0"])
def test_times_that_cannot_be_played_are_refused(tmp_path, capsys, times):
    offered, path = tmp_path / "offered.tsv", tmp_path / "p.tsv"
    offered.write_text(f"bval x y z te tr ti\n0 0 0 1 0.06 4 0\n2000 0 0 1 {times}\n")
    assert main(["--design", str(path), "--volumes", "99", "--protocol", str(offered)]) == 1
    assert "volume 2" in capsys.readouterr().err and not path.exists()


def test_the_directions_cover_the_whole_sphere(tmp_path):
    write_protocol_table(tmp_path / "p.tsv", protocol("designed"))
    for path in (tmp_path / "p.tsv", Path(__file__).parents[2] / "docs/examples/designed.tsv"):
        table, acquisition = np.loadtxt(path, skiprows=1), read_protocol(str(path), [])
        weighted = acquisition.b > 0
        assert weighted.any()
        for shell in np.unique(acquisition.shells[weighted]):
            own = table[acquisition.shells == shell, 1:4]
            assert np.linalg.norm(own.sum(axis=0)) < max(2.1, 0.06 * len(own))


def test_the_shipped_table_is_the_built_in_protocol():
    table = read_protocol(str(Path(__file__).parents[2] / "docs/examples/designed.tsv"), [])
    assert describe_shells(table) == describe_shells(protocol("designed"))
