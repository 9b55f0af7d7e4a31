import nibabel as nib
import numpy as np
import pytest

from bids_mcdpc import Acquisition
from bids_mcdpc.io.bids.scan import Series, stated_slice_axis
from bids_mcdpc.io.importing import write_description, write_raw_series
from bids_mcdpc.simulate.brain import Brain, Scanner
from bids_mcdpc.simulate.protocols import spread_axes
from tests.findings import found
from tests.preproc.raw import corrected

CUBE, EVEN, SAGITTAL = (20, 20, 20), (2, 2, 2), [0, 1, 0, 0, 0, -1]
SIX = Acquisition.from_gradients([0] + [700] * 6, [[0, 0, 0], *spread_axes(6)], te=0.08, tr=4)


@pytest.mark.parametrize(
    ("shape", "sizes", "dim_info", "sidecar", "axis"),
    [
        (CUBE, EVEN, (), {}, None),
        (CUBE, EVEN, (2, 1, 0), {}, 0),
        (CUBE, EVEN, (2, 0), {}, 1),
        (CUBE, EVEN, (), {"SliceEncodingDirection": "j-"}, 1),
        (CUBE, EVEN, (), {"ImageOrientationPatientDICOM": SAGITTAL}, 0),
        ((20, 22, 24), EVEN, (), {"SliceTiming": [0] * 22}, 1),
        ((20, 22, 24), EVEN, (), {"SliceTiming": "none"}, None),
        (CUBE, (4, 2, 2), (), {}, 0),
        ((12, 20, 20), EVEN, (), {}, 0),
        ((20, 20, 30), EVEN, (), {}, 2),
        ((20, 24, 12), (1, 2, 2), (), {}, 2),
        # A reorientation left the header or the sidecar as it was.
        (CUBE, (4, 2, 2), (0, 1, 2), {}, None),
        (CUBE, EVEN, (2, 1, 0), {"SliceEncodingDirection": "k"}, None),
        (CUBE, (4, 2, 2), (2, 1, 0), {"SliceEncodingDirection": "k"}, 0),
        (CUBE, EVEN, (0, 1, 2), {"PhaseEncodingAxis": "k"}, None),
    ],
)
def test_what_tells_the_plane(tmp_path, shape, sizes, dim_info, sidecar, axis):
    image, path = nib.Nifti1Image(np.zeros(shape, "u1"), np.diag([*sizes, 1])), tmp_path / "a.nii"
    image.header.set_dim_info(*dim_info)
    image.to_filename(path)
    series = Series(path=path, shape=shape, affine=image.affine, acquisition=SIX, metadata=sidecar)
    assert stated_slice_axis(series) == axis


def test_sagittal_slices_are_unrung_in_their_plane_or_not_at_all(tmp_path):
    data = Scanner(snr=300, truncated=True).scan(Brain((22, 24, 18), 6.0), SIX)

    def unrung(name, values, stated=None):
        write_description(tmp_path / name, "Test")
        write_raw_series(tmp_path / name, "sub-01_dwi", values, np.eye(4), SIX, stated)
        ignored = "denoise", "rician", "motion"
        prepared, findings = corrected(tmp_path / name, tmp_path / f"w{name}", *ignored)
        return prepared.dwi, findings

    turned = data.transpose(2, 0, 1, 3)
    axial = unrung("a", data, {"SliceEncodingDirection": "k"})[0].data.mapped()
    sagittal = unrung("b", turned, {"SliceTiming": [0] * 18})[0].data.mapped()
    apart = np.abs(sagittal - axial.transpose(2, 0, 1, 3)).mean()
    assert apart < 0.05 * np.abs(axial - data).mean()
    unknown, findings = unrung("c", turned)
    assert np.array_equal(unknown.data.mapped(), turned) and "gibbs" not in unknown.steps
    found(findings, "ringing-uncorrected", "sub-01_dwi", "SliceEncodingDirection")
