"""From tractograms to a scan's tables of bundle values, and their plot."""

import logging
from collections.abc import Iterator, Sequence
from contextlib import closing
from pathlib import Path

import numpy as np

from bids_mcdpc.app.ledger import CHECK_SPACE, LEAST_SHARE, Ledger, name_of
from bids_mcdpc.derivatives.outputs import BUNDLES
from bids_mcdpc.derivatives.result import SavedFit
from bids_mcdpc.derivatives.tables import (
    PLOT,
    fibre_field,
    plain_name,
    read_bundles,
    staging,
    write_bundles,
    write_streamlines,
)
from bids_mcdpc.execution.progress import Progress
from bids_mcdpc.io.atomic import locked, replacing
from bids_mcdpc.io.tractograms import Tractogram, open_tractogram, tractogram_stem
from bids_mcdpc.reports.charts import profile_chart
from bids_mcdpc.tracts.streamlines import Streamlines, batches, centre_line, model_lines
from bids_mcdpc.tracts.tractometry import FibreField, Follower, Tract, average

LOG = logging.getLogger("bids_mcdpc")
_MANY = 100_000  # streamlines, from which progress is shown
_LARGE = 10**8  # bytes, likewise
_SETTLING = 20  # batches, before which the loading of code would distort the time left


def measure_bundles(
    scan: SavedFit, files: Sequence[tuple[str | None, Path]], nodes: int, max_angle: float
) -> tuple[Path, list[str]]:
    """Returns the folder and any warnings. Nothing is written if a file cannot be read."""
    field, ledger = fibre_field(scan), Ledger(scan, read_bundles(scan).sources)
    tracts: dict[str, Tract] = {}
    with staging(scan) as stage:
        for given, path in files:
            if path.stat().st_size > _LARGE:
                LOG.info("Reading %s", path)
            with ledger.gather(), open_tractogram(path, scan.owner, stage) as file:
                for name, members in _bundles(name_of(given, tractogram_stem(path)), file):
                    options = {"nodes": nodes, "max_angle": max_angle}
                    ledger.enter(name, bool(given), path, file.warnings, **options)
                    tract = _measure(name, file, members, field, nodes, max_angle, stage)
                    tracts[name] = _judge(name, tract, max_angle, ledger)
        if sources := ledger.to_write():
            with locked(scan.output_dir / f".sub-{scan.record.subject}.lock"):
                ledger.note_removed(read_bundles(scan).stale)
                write_bundles(scan, {name: tracts[name] for name in sources}, sources, stage)
                with replacing(scan.path(BUNDLES) / PLOT) as partial:
                    partial.write_bytes(profile_chart(read_bundles(scan).profiles, scan).encoded())
    return scan.path(BUNDLES), ledger.conclude()


def _bundles(name: str, file: Tractogram) -> Iterator[tuple[str, np.ndarray]]:
    """The whole file, and each of its groups."""
    yield name, np.arange(len(file.counts))
    for group, members in file.groups.items():
        yield f"{name}_{plain_name(group)}", members


def _measure(
    name: str,
    file: Tractogram,
    members: np.ndarray,
    field: FibreField,
    nodes: int,
    max_angle: float,
    stage: Path,
) -> Tract:
    """In two passes over the file: the lengths choose the centre line, which the second needs."""
    lengths = np.zeros(len(members))
    for span, lines in _read(f"{name}: measuring lengths", file, members):
        lengths[span] = lines.lengths()
    centres = centre_line(file.select(members[model_lines(lengths)]), nodes)
    follower = Follower(field, centres, max_angle)
    each = (
        {"length": lengths[span], **follower.follow(lines)}
        for span, lines in _read(f"{name}: following fibres", file, members)
    )
    write_streamlines(stage / name, ["length", "followed", *field.values], each)
    return average(follower.membership(), lengths, field)


def _read(task: str, file: Tractogram, members: np.ndarray) -> Iterator[tuple[slice, Streamlines]]:
    """The members in batches, with progress if they are many."""
    shown = len(members) >= _MANY
    with closing(Progress(task, len(members), 0, _SETTLING, "streamlines", shown)) as progress:
        for span in batches(file.counts[members]):
            yield span, file.select(members[span])
            progress.advance(span.stop - span.start)


def _judge(name: str, tract: Tract, max_angle: float, ledger: Ledger) -> Tract:
    """Enter the doubts about a bundle, and give its row the reason why it has no values."""
    whole, note = tract.whole, None
    if not whole["streamlines"]:
        note = "it holds no streamline"
    elif not whole["length"]:
        note = "none of its streamlines has two distinct points"
    elif not whole["fitted"]:
        note = "it passes through no fitted voxel"
    if note:
        ledger.leave_empty(name, note)
    elif (fitted := whole["fitted"]) < LEAST_SHARE:
        ledger.warnings.append(f"Only {fitted:.0%} of {name} lies in fitted voxels. {CHECK_SPACE}")
    if (coverage := whole["coverage"]) < LEAST_SHARE:
        ledger.warnings.append(
            f"Only {coverage:.0%} of {name} runs within {max_angle:g}° of a fibre. {CHECK_SPACE}"
        )
        note = None if coverage else "it follows no fibre"
    return tract._replace(whole=whole | {"note": note and note.capitalize()})
