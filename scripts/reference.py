"""Writes the parts of the manual that follow from the code: ``make reference``.

docs/reference.md is made from the docstrings of the public API. In other pages, the tables of maps
and of codes are renewed between their markers.
"""

import dataclasses
import inspect
import re
import textwrap
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import bids_mcdpc
from bids_mcdpc import interfaces, workflows
from bids_mcdpc.core.codes import TOPICS
from bids_mcdpc.core.quantities import QUANTITIES, of_kind
from bids_mcdpc.derivatives.outputs import DESCS, TABLE

DOCS = Path(__file__).parents[1] / "docs"
_MEMBERS = {
    "Acquisition": "from_gradients from_spectra from_waveforms b bdelta axes rms_frequency select "
    "rotated",
    "Fit": "count directions fibres map names caveats",
    "Finding": "category concerns",
}
_MADE_BY_US = ("Fit", "Finding")
_HEAD = """# Reference

The public API, from its docstrings. [Python](python.md) and [Nipype](nipype.md) show its use.
"""


def _signature(name: str, function: Any) -> str:
    signature = inspect.signature(function)
    bare = [
        p.replace(annotation=p.empty) for p in signature.parameters.values() if p.name != "self"
    ]
    return f"`{name}{signature.replace(parameters=bare, return_annotation=signature.empty)}`"


def _markdown(docstring: str) -> Iterator[str]:
    """From NumPy's style."""
    text, *sections = re.split(r"\n+(\w+)\n-+\n", docstring.replace("``", "`"))
    yield text
    for title, body in zip(sections[::2], sections[1::2], strict=True):
        yield f"**{title}**"
        if title == "Examples":
            code = re.sub(r" +# doctest.*", "", body)
            yield re.sub(r"(?ms)^>>>.*", lambda found: f"```pycon\n{found[0]}\n```", code)
            continue
        items = []
        for item in re.split(r"\n(?=\S)", body):
            head, _, rest = item.partition("\n")
            name, _, kind = head.partition(" : ")
            about = " ".join(rest.split())
            items.append(f"- `{name}`" + f" ({kind})" * bool(kind) + f": {about}" * bool(about))
        yield "\n".join(textwrap.fill(item, 110, subsequent_indent="  ") for item in items)


def _settings() -> str:
    rows = ["| Field | Default | Allowed | Meaning |", "|---|---|---|---|"]
    for item in dataclasses.fields(bids_mcdpc.Settings):
        about = item.metadata
        choices = ", ".join(map(str, about.get("choices", ())))
        allowed = choices or "{:g} to {:g}".format(*about["within"])
        rows.append(f"| `{item.name}` | `{item.default!r}` | {allowed} | {about['help']} |")
    return "\n".join(rows)


def _entry(name: str, thing: Any) -> Iterator[str]:
    yield f"## `{name}`"
    if name not in (*_MADE_BY_US, "Settings", *interfaces.__all__):
        yield _signature(name, thing)
    yield from _markdown(inspect.getdoc(thing) or "")
    if name == "Settings":
        yield _settings()
    for member in _MEMBERS.get(name, "").split():
        own = getattr(thing, member)
        yield f"### `{name}.{member}`"
        if callable(own):
            yield _signature(member, own)
        yield from _markdown(inspect.getdoc(own) or "")


def reference() -> str:
    homes = (bids_mcdpc, workflows, interfaces)
    public = {name: getattr(home, name) for home in homes for name in home.__all__}
    order = ["fit", "open_fit", "plot_fibres", "plot_bundles", "plot_voxel", *public]
    names = [name for name in dict.fromkeys(order) if not name.startswith("_")]
    return "\n".join([_HEAD, *(f"{part}\n" for n in names for part in _entry(n, public[n]))])


def _maps() -> list[str]:
    def code(names: tuple[str | None, ...]) -> str:
        return ", ".join(f"`{name}`" for name in names if name)

    lines = ["| `model-` | `param-` | `desc-` | Volumes | Content |", "|---|---|---|---|---|"]
    for row in TABLE:
        first, *others = (QUANTITIES[name] for name in row.params)
        text = row.text.format(first.text) + (", and likewise the others" if others else "")
        cells = f"`{row.model}`", code(row.params), code(row.descs), row.layout.text, text
        lines.append(f"| {' | '.join(cells)} |")
    lines += ["", "| Quantity | Meaning | Units |", "|---|---|---|"]
    for name in of_kind("weight", "mean", "tissue", "surroundings", "moment", "slope"):
        lines.append(f"| `{name}` | {QUANTITIES[name].text} | {QUANTITIES[name].units or ''} |")
    lines += ["", "| `desc-` | Meaning |", "|---|---|"]
    lines += [f"| `{name}` | {text} |" for name, text in DESCS.items()]
    return lines


def _codes() -> list[str]:
    lines = []
    for topic, codes in TOPICS.items():
        lines += ["", f"### {topic}", "", "| Code | Level | Meaning |", "|---|---|---|"]
        lines += [f"| `{name}` | {code.level} | {code.meaning} |" for name, code in codes.items()]
    return [*lines, ""]


def with_tables(page: str) -> str:
    """A page of the manual, with current tables between its markers."""
    for name, table in {"maps": _maps, "codes": _codes}.items():
        before, found, rest = page.partition(f"<!-- {name} -->\n")
        if found:
            page = before + found + "\n".join([*table(), rest[rest.index(f"<!-- /{name} -->") :]])
    return page


def pages() -> dict[Path, str]:
    """Each page of the manual, as it should be."""
    current = {path: with_tables(path.read_text("utf-8")) for path in DOCS.glob("*.md")}
    return current | {DOCS / "reference.md": reference()}


if __name__ == "__main__":
    for path, text in pages().items():
        path.write_text(text, "utf-8")
