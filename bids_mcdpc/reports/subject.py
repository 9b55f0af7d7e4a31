"""A subject's report, made from the output folder alone."""

import base64
import hashlib
import shlex
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from bids_mcdpc.core.codes import NOTE
from bids_mcdpc.core.findings import Finding, distinct
from bids_mcdpc.derivatives.outputs import report_name
from bids_mcdpc.derivatives.record import Record, read_records
from bids_mcdpc.derivatives.result import SavedFit
from bids_mcdpc.derivatives.tables import (
    Bundles,
    Regions,
    atlases_of,
    read_bundles,
    read_regions,
    source_findings,
    stale_warning,
)
from bids_mcdpc.io.atomic import locked
from bids_mcdpc.io.images import describe_grid
from bids_mcdpc.numerics.parallel import beside
from bids_mcdpc.reports.atlas import atlas_blocks, t1w_blocks
from bids_mcdpc.reports.corrections import corrections
from bids_mcdpc.reports.methods import Methods, describe_methods
from bids_mcdpc.reports.page import Block, guarded, write_page
from bids_mcdpc.reports.sections import Sections
from bids_mcdpc.reports.summary import Statistic, headline, summarise
from bids_mcdpc.reports.viewer import viewer_data

_PAGE_SIZE = 14_500_000  # bytes for all pictures and viewers; the text takes far less than 500 kB
_SLOWEST = "Single voxels"  # the section that takes about as long as all others
_LEAST_ROOM = 3_000_000  # for each scan's viewer, however many share the page


@dataclass
class Chapter:
    """What the report says of one scan."""

    record: Record
    facts: dict[str, str]
    warnings: list[Finding]
    figures: dict[str, list[Statistic]] = field(default_factory=dict)
    sections: dict[str, list[Block]] = field(default_factory=dict)
    viewer: dict[str, Any] | None = None
    methods: Methods | None = None
    errors: list[str] = field(default_factory=list)


def write_subject_report(output_dir: Path, subject: str, cores: int = 1) -> list[str]:
    """Returns what could not be shown, which the report says too."""
    with locked(output_dir / f".sub-{subject}.report.lock"):
        records = read_records(output_dir, subject)
        room = _PAGE_SIZE // max(sum(record.complete for record in records), 1)
        chapters = [_chapter(output_dir, record, room, cores) for record in records]
        script = (Path(__file__).parent / "templates" / "viewer.js").read_text("utf-8")
        write_page(
            output_dir / report_name(subject),
            "subject.html",
            title=f"sub-{subject}",
            chapters=chapters,
            script=script if any(chapter.viewer for chapter in chapters) else "",
            checksum=base64.b64encode(hashlib.sha256(script.encode()).digest()).decode(),
        )
    return [f"{c.record.prefix}: {error}" for c in chapters for error in c.errors]


def _chapter(output_dir: Path, record: Record, room: int, cores: int) -> Chapter:
    chapter = Chapter(record, _facts(record), [own for own in record.findings if own.level != NOTE])
    if not record.complete:
        return chapter
    scan = SavedFit(output_dir, record)
    sections = Sections(scan)
    with guarded("The summary", chapter.errors):
        chapter.facts["Grid"] = describe_grid(scan.header.shape, scan.header.affine)
        chapter.warnings += stale_warning(sections.bundle_tables.stale)
        named = {atlas: read_bundles(scan, atlas) for atlas in atlases_of(scan)}
        chapter.warnings += stale_warning([name for name in named if named[name].stale], "atlas")
        regions = read_regions(scan)
        chapter.warnings += stale_warning(regions.stale, "regions")
        tables: list[Bundles | Regions] = [sections.bundle_tables, regions, *named.values()]
        found = distinct(*(source_findings(s) for own in tables for s in own.sources.values()))
        chapter.warnings += [finding for finding in found if finding.code == "stale-table"]
        chapter.figures = headline(summarise(scan))
        chapter.warnings += scan.bias
    makers: dict[str, Callable[[], Iterator[Block]]] = {
        "Protocol": sections.protocol,
        "Preprocessing": lambda: corrections(scan),
        "As played": sections.calibration,
        "Fit": sections.residuals,
        "Voxel maps": sections.voxel_maps,
        "Fibres": sections.fibres,
        "Tissue model": sections.tissue_model,
        _SLOWEST: sections.voxels,
        "T1w": lambda: t1w_blocks(scan),
        "Named bundles": lambda: atlas_blocks(scan),
        "Bundles": sections.bundles,
        "Caveats": sections.table_caveats,
    }

    def section(title: str) -> tuple[list[Block], list[str]]:
        blocks, errors = list[Block](), list[str]()
        with guarded(f"The section {title}", errors):
            for block in makers[title]():
                blocks.append(block)
                errors += block.errors
        return blocks, errors

    with beside(lambda: section(_SLOWEST), cores) as slowest:
        made = {title: section(title) for title in makers if title != _SLOWEST}
        made[_SLOWEST] = slowest()
    for title in makers:
        blocks, errors = made[title]
        chapter.errors += errors
        room -= sum(len(picture.source) for block in blocks for picture in block.pictures)
        if blocks:
            chapter.sections[title] = blocks
    with guarded("The viewer", chapter.errors):
        chapter.viewer = viewer_data(scan, max(room, _LEAST_ROOM))
    with guarded("The methods", chapter.errors):
        chapter.methods = describe_methods(scan)
    return chapter


def _facts(record: Record) -> dict[str, str]:
    steps = "none: the input was corrected already" if record.preprocessed else "none"
    method = "{method}, {n_bootstraps} solutions per voxel"
    facts = {
        "Series": ", ".join(Path(source).name for source in record.sources),
        "Preprocessing": (", ".join(record.steps) or steps) if record.complete else "",
        "Left out": "" if record.preprocessed else ", ".join(record.ignore),
        "Space": record.space,
        "Mask": record.mask,
        "Model": record.reason,
        "Method": record.settings and method.format(**record.settings),
        "Solutions": record.solutions,
        "Run": f"{record.date}, bids-mcdpc {record.release}",
        "Command": record.command and f"bids-mcdpc {shlex.join(record.command)}",
    }
    return {name: str(fact) for name, fact in facts.items() if fact}
