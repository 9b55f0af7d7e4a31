"""HTML pages that need no other file, and sections of them that survive a failing figure."""

import base64
import logging
import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import jinja2

from bids_mcdpc._commit import commit, release_name
from bids_mcdpc._version import __version__
from bids_mcdpc.io.atomic import write_text

if TYPE_CHECKING:
    from bids_mcdpc.reports.style import Plot

LOG = logging.getLogger("bids_mcdpc")
_PAGE_WIDTH = 1080
_UNITS = {"um^2/ms": "µm²/ms", "deg": "°"}


class Picture(NamedTuple):
    title: str
    source: str
    width: int


@dataclass
class Block:
    """Pictures or a table under one heading. ``errors`` tell of what could not be made."""

    title: str
    text: str = ""
    pictures: list[Picture] = field(default_factory=list)
    table: list[list[Any]] = field(default_factory=list)
    errors: list[str] = field(default_factory=list)

    def draw(self, title: str, make: Callable[..., "Plot"], *given: Any, kind: str = "png") -> None:
        with guarded(title or self.title, self.errors):
            figure = make(*given)
            source = f"data:image/{kind};base64,{base64.b64encode(figure.encoded(kind)).decode()}"
            self.pictures.append(Picture(title, source, round(100 * figure.get_figwidth())))

    def show(self, title: str, path: Path | None) -> None:
        """A PNG file that was drawn before, across the page."""
        with guarded(title or self.title, self.errors):
            if path:
                source = f"data:image/png;base64,{base64.b64encode(path.read_bytes()).decode()}"
                self.pictures.append(Picture(title, source, _PAGE_WIDTH))


@contextmanager
def guarded(what: str, errors: list[str]) -> Iterator[None]:
    """Note a failure in ``errors``, and go on."""
    try:
        yield
    except Exception as error:
        LOG.debug("%s failed", what, exc_info=True)
        errors.append(f"{what} could not be shown: {error or type(error).__name__}")


def pretty(value: Any) -> str:
    """A number to three digits, and text as it is."""
    if not isinstance(value, int | float):
        return str(value)
    if not math.isfinite(value):
        return "n/a"
    return f"{value:,.0f}" if abs(value) >= 999.5 else f"{value:.3g}"


@cache
def _environment() -> jinja2.Environment:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("bids_mcdpc.reports"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters.update(pretty=pretty, units=lambda name: _UNITS.get(name, name or ""))
    return environment


def write_page(path: Path, template: str, **content: Any) -> None:
    content["version"] = release_name(__version__, commit())
    write_text(path, _environment().get_template(template).render(**content))
