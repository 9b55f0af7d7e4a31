"""The run's checks of a scan's images, made for ``--dry-run`` on the images as they are stored."""

import tempfile
from collections.abc import Iterator
from pathlib import Path

from bids_mcdpc._cache import cache_root
from bids_mcdpc.interfaces.inputs import JoinSeries, SelectVoxels
from bids_mcdpc.interfaces.inspection import inspected
from bids_mcdpc.interfaces.plan import Plan
from bids_mcdpc.io.images import same_grid_in_any_unit
from bids_mcdpc.io.work.voxels import read_selection


def image_warnings(plan: Plan) -> Iterator[str]:
    """Those that the plan does not hold yet. Raises InputError where the run would refuse."""
    known, plan = plan.record.warnings, inspected(plan)
    yield from plan.record.warnings[len(known) :]
    scan = plan.scan
    if not all(
        same_grid_in_any_unit(s.shape, s.affine, scan.shape, scan.affine) for s in scan.series
    ):
        return  # they can be compared only once they are aligned
    with tempfile.TemporaryDirectory(prefix="dry-run-", dir=cache_root()) as folder:
        scan_file, voxels = Path(folder, "scan.json"), str(Path(folder, "voxels"))
        scan_file.write_text(scan.to_json())
        places = {"scan_file": str(scan_file), "prepared_dir": str(Path(folder, "prepared"))}
        # A raw scan's floor is measured later, and that of a denoised one takes a fit.
        floored = scan.preprocessed and not scan.calibration.noise_map
        JoinSeries(**places).run(cwd=folder)
        SelectVoxels(
            **places,
            saved_file=str(plan.saved_file or ""),
            largest_chunk=plan.largest_chunk,
            channels=plan.assumed_channels * floored,
            voxels_dir=voxels,
        ).run(cwd=folder)
        selection = read_selection(voxels)
        yield from (*selection.prepared.warnings, *selection.warnings)
