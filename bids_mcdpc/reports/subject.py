"""A subject's report, made from the output folder alone."""

import shlex
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from pathlib import Path

from bids_mcdpc.core.codes import NOTE
from bids_mcdpc.core.findings import Finding
from bids_mcdpc.derivatives.outputs import report_name
from bids_mcdpc.derivatives.record import Record, read_records
from bids_mcdpc.derivatives.result import SavedFit
from bids_mcdpc.derivatives.tables import (
    atlases_of,
    read_bundles,
    read_regions,
    source_findings,
    stale_warning,
)
from bids_mcdpc.io.atomic import locked
from bids_mcdpc.io.images import describe_grid
from bids_mcdpc.reports.atlas import atlas_blocks
from bids_mcdpc.reports.corrections import corrections
from bids_mcdpc.reports.methods import Methods, describe_methods
from bids_mcdpc.reports.page import Block, guarded, write_page
from bids_mcdpc.reports.sections import Sections
from bids_mcdpc.reports.summary import Statistic, headline, summarise


@dataclass
class Chapter:
    """What the report says of one scan."""

    record: Record
    facts: dict[str, str]
    warnings: list[Finding]
    figures: dict[str, list[Statistic]] = field(default_factory=dict)
    sections: dict[str, list[Block]] = field(default_factory=dict)
    methods: Methods | None = None
    errors: list[str] = field(default_factory=list)


def write_subject_report(output_dir: Path, subject: str) -> list[str]:
    """Returns what could not be shown, which the report says too."""
    with locked(output_dir / f".sub-{subject}.report.lock"):
        chapters = [_chapter(output_dir, record) for record in read_records(output_dir, subject)]
        path = output_dir / report_name(subject)
        write_page(path, "subject.html", title=f"sub-{subject}", chapters=chapters)
    return [f"{c.record.prefix}: {error}" for c in chapters for error in c.errors]


def _chapter(output_dir: Path, record: Record) -> Chapter:
    chapter = Chapter(record, _facts(record), [own for own in record.findings if own.level != NOTE])
    if not record.complete:
        return chapter
    scan = SavedFit(output_dir, record)
    sections = Sections(scan)
    with guarded("The summary", chapter.errors):
        chapter.facts["Grid"] = describe_grid(scan.header.shape, scan.header.affine)
        chapter.warnings += stale_warning(sections.bundle_tables.stale)
        for atlas in atlases_of(scan):
            if read_bundles(scan, atlas).stale:
                chapter.warnings += stale_warning([atlas], "atlas")
        regions = read_regions(scan)
        chapter.warnings += stale_warning(regions.stale, "regions")
        for source in (*sections.bundle_tables.sources.values(), *regions.sources.values()):
            chapter.warnings += [f for f in source_findings(source) if f.code == "stale-table"]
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
        "Single voxels": sections.voxels,
        "Named bundles": lambda: atlas_blocks(scan),
        "Bundles": sections.bundles,
        "Caveats": sections.table_caveats,
    }
    for title, make in makers.items():
        blocks: list[Block] = []
        with guarded(f"The section {title}", chapter.errors):
            for block in make():
                blocks.append(block)
                chapter.errors += block.errors
        if blocks:
            chapter.sections[title] = blocks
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
