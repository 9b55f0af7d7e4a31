"""From an atlas to a scan's named bundles, or to the reason why it has none."""

from collections.abc import Iterable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from bids_mcdpc.core.codes import NOTE, WARNING
from bids_mcdpc.core.findings import Finding, InputError
from bids_mcdpc.derivatives import outputs
from bids_mcdpc.derivatives.atlas import (
    REGISTRATION,
    atlas_endings,
    registrations,
    write_registration,
    write_template_fixels,
    write_transforms,
)
from bids_mcdpc.derivatives.result import SavedFit
from bids_mcdpc.derivatives.tables import (
    PLOT,
    fibre_field,
    rows_of,
    staging,
    write_sources,
    write_tables,
)
from bids_mcdpc.io.atlas import atlas_folder, atlas_labels
from bids_mcdpc.io.atomic import locked, remove
from bids_mcdpc.io.images import iter_volumes
from bids_mcdpc.io.text import write_tsv
from bids_mcdpc.io.tractograms import tck_bytes
from bids_mcdpc.numerics.parallel import beside, spread
from bids_mcdpc.pipeline.template import LaidAtlas, register_atlas
from bids_mcdpc.tracts import atlas as placing
from bids_mcdpc.tracts.atlas import Agreement, Guide
from bids_mcdpc.tracts.streamlines import Streamlines
from bids_mcdpc.tracts.tractometry import (
    MAX_ANGLE,
    FibreField,
    Follower,
    Tract,
    average,
    box_of,
)

NODES = 50
_MOST_NAMED = 10
_LEAST_SHARE = 0.5  # of a bundle, that should be fitted and should follow a fibre


class AtlasRequest(NamedTuple):
    """``atlas`` is a value of ``--atlas`` other than none."""

    atlas: str
    nodes: int = NODES
    max_angle: float = MAX_ANGLE
    threads: int = 1


def add_atlas(scan: SavedFit, request: AtlasRequest) -> tuple[Path | None, list[Finding]]:
    """To a finished scan, in the place of what that atlas left before. A refusal replaces nothing.

    Returns the folder of its bundles, if it has any, and the findings.
    """
    name, space = atlas_labels(source := atlas_folder(request.atlas))
    for other in registrations(scan):
        if other["accepted"] and other["space"] == space and other["atlas"] != name:
            raise InputError(
                f"{source} has the space {space}, whose transforms and fixels in "
                f'{scan.record.prefix} are those of {other["atlas"]}. Give each atlas a "Space" '
                "of its own in its atlas.json."
            )
    endings = list(atlas_endings(scan, name, space))
    with staging(scan) as stage:
        accepted, findings = measure_atlas(scan, request, stage)
        if accepted or not scan.path(endings[0]).exists():
            with locked(scan.output_dir / f".sub-{scan.record.subject}.lock"):
                for target in map(scan.path, endings):
                    remove(target)
                    if (stage / target.name).exists():
                        (stage / target.name).replace(target)
    return scan.path(endings[0]) if accepted else None, findings


def measure_atlas(
    scan: SavedFit, request: AtlasRequest, folder: Path,
    volumes: Iterable[np.ndarray] | None = None, registered: LaidAtlas | str | None = None,
) -> tuple[bool, list[Finding]]:  # fmt: skip
    """Writes into ``folder``, under the scan's prefix. Returns whether there are named bundles.

    ``volumes`` are those of the corrected series, if these do not lie beside the maps.
    """
    source, stem = atlas_folder(request.atlas), str(folder / scan.record.prefix)

    def refusal(reason: str, level: str = WARNING) -> tuple[bool, list[Finding]]:
        text = f"There are no named bundles of {atlas_labels(source)[0]}: {reason}."
        return False, [Finding("no-named-bundles", text, level=level)]

    if registered is None:
        volumes = volumes or iter_volumes(scan.path(f"{outputs.PREPROCESSED}.nii.gz"))
        registered = register_atlas(
            source, volumes, scan.acquisition, scan.fitted, scan.affine, folder
        )
    if isinstance(registered, str):
        return refusal(registered, NOTE if request.atlas == "auto" else WARNING)
    atlas, reason = registered.atlas, _why_not(registered.agreement)
    if reason:
        _write_verdict(stem, registered, reason)
        return refusal(reason)
    field, tables = fibre_field(scan), Path(f"{stem}_{outputs.bundles_ending(atlas.name)}")
    bundles = _measure_bundles(registered, field, request)

    def write_registered() -> None:
        _write_verdict(stem, registered, None)
        write_transforms(stem, scan, atlas, registered.warp)
        fibres = placing.matching_fibres(atlas, registered.warp, field, request.max_angle)
        write_template_fixels(stem, scan, atlas, field.values, fibres)

    with beside(write_registered, request.threads) as written:
        findings = _write_bundles(scan, tables, bundles, len(field.b0sin4))
        written()
    options = {"file": str(source), "nodes": request.nodes, "max_angle": request.max_angle}
    write_sources(scan, tables, outputs.BUNDLES, dict.fromkeys(bundles, options))
    return True, findings


def _why_not(found: Agreement) -> str | None:
    if found.seen < placing.LEAST_SEEN:
        return (
            f"only {found.seen:.0%} of the template's deep white matter falls within the scanned "
            "brain. This is a slab, or no brain"
        )
    if not found.angle <= placing.MOST_ANGLE:
        return (
            f"after registration, the template's fibres lie {found.angle:.0f}° from the scan's at "
            f"the median, where up to {placing.MOST_ANGLE:.0f}° is sound. This is no such brain, "
            "the registration failed, or the gradients' axes are flipped or swapped"
        )
    return None


def _write_verdict(stem: str, laid: LaidAtlas, reason: str | None) -> None:
    from bids_mcdpc.reports.atlas import registration_figure

    atlas, warp, anatomy, found = laid
    verdict: dict[str, Any] = {"atlas": atlas.name, "space": atlas.space, "accepted": not reason}
    verdict |= {
        key: value if np.isfinite(value) else None for key, value in found._asdict().items()
    }
    write_registration(stem, verdict | {"reason": reason})
    picture = Path(f"{stem}_atlas-{atlas.name}_{REGISTRATION}.png")
    picture.write_bytes(registration_figure(atlas, warp, anatomy).encoded())


class NamedBundle(NamedTuple):
    """In the scan. ``angle`` is the check of its registration, and may be NaN."""

    lines: Streamlines
    nodes: np.ndarray
    angle: float
    fibres: tuple[np.ndarray, np.ndarray]  # those that it follows, and for how many mm
    values: Tract


def _measure_bundles(
    laid: LaidAtlas, field: FibreField, request: AtlasRequest
) -> dict[str, NamedBundle]:
    (atlas, warp, anatomy, _), guide = laid, Guide(field)

    def measured(name: str) -> NamedBundle:
        lines = atlas.streamlines(name)
        angle = placing.bundle_angle(atlas, lines, warp, anatomy)
        warped = lines.moved(warp.to_scan(lines.points))
        if angle > placing.MOST_BUNDLE_ANGLE:
            warped = Streamlines(lines.points[:0], lines.offsets[:1])
        refined, nodes = guide.refined(warped), warp.to_scan(atlas.nodes(name, request.nodes))
        nodes = placing.nodes_in_scan(nodes, warped, refined)
        follower = Follower(field, nodes, request.max_angle, box_of(refined, field))
        follower.follow(refined)
        members = follower.membership()
        values = average(members, refined.lengths(), field)
        return NamedBundle(refined, nodes, angle, members.whole(), values)

    first, *others = atlas.bundles  # the first loads the code and the tables that all share
    found = [measured(first), *spread(measured, others, request.threads)]
    return dict(zip(atlas.bundles, found, strict=True))


def _write_bundles(
    scan: SavedFit, folder: Path, bundles: dict[str, NamedBundle], n_fibres: int
) -> list[Finding]:
    """Their tables, streamlines and pictures."""
    from bids_mcdpc.reports.atlas import nodes_figure, profiles_figure

    folder.mkdir()
    shared = placing.overlaps([own.fibres for own in bundles.values()], n_fibres)
    names, tracts = list(bundles), {}
    for index, (name, (lines, _, angle, _, (whole, profile))) in enumerate(bundles.items()):
        (folder / f"{name}.tck").write_bytes(tck_bytes(lines))
        others = np.nan_to_num(shared[index]) * (np.arange(len(names)) != index)
        partner = names[int(others.argmax())] if others.any() else None
        more = {"angle": angle, "shared": shared[index, index], "partner": partner}
        tracts[name] = Tract(whole | more | {"note": _note(whole, angle)}, profile)
    whole_rows, profile_rows = rows_of(tracts)
    write_tables(scan, folder, whole_rows, profile_rows)
    rows = (
        {"bundle": n} | dict(zip(names, own.tolist(), strict=True))
        for n, own in zip(names, shared, strict=True)
    )
    write_tsv(folder / "overlap.tsv", ["bundle", *names], rows)
    (folder / PLOT).write_bytes(profiles_figure(tracts).encoded())
    drawn = {name: (own.lines, own.nodes) for name, own in bundles.items()}
    (folder / "nodes.png").write_bytes(nodes_figure(drawn, scan.fitted, scan.affine).encoded())
    return _doubts(tracts)


def _note(row: dict[str, Any], angle: float) -> str | None:
    if angle > placing.MOST_BUNDLE_ANGLE:
        return "The atlas does not fit the scan here"
    if not row["fitted"] >= _LEAST_SHARE:
        return (
            "It lies mostly outside the fitted voxels"
            if row["fitted"]
            else "It passes through no fitted voxel"
        )
    return None if row["coverage"] >= _LEAST_SHARE else "Under half of it follows a fibre"


def _listed(names: list[str]) -> str:
    rest = f" and {len(names) - _MOST_NAMED} more that bundles.tsv notes"
    return ", ".join(names[:_MOST_NAMED]) + rest * (len(names) > _MOST_NAMED)


def _doubts(tracts: dict[str, Tract]) -> list[Finding]:
    misplaced = [
        name for name, own in tracts.items() if own.whole["angle"] > placing.MOST_BUNDLE_ANGLE
    ]
    partial = [name for name, own in tracts.items() if own.whole["note"] and name not in misplaced]
    found = []
    if misplaced:
        text = (
            f"{_listed(misplaced)}: no values, as the atlas's fibres lie over "
            f"{placing.MOST_BUNDLE_ANGLE:.0f}° from the scan's there. See the overlay in the "
            "report."
        )
        found.append(Finding("no-named-bundles", text))
    if partial:
        text = (
            f"{_listed(partial)}: under half lies in fitted voxels, or follows a fibre, so the "
            "means are those of a part. Compare such a bundle by its profile."
        )
        found.append(Finding("little-overlap", text, level=NOTE))
    return found
