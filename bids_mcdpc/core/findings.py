"""What is wrong with an input or a fit: findings that come with the maps, and errors that stop."""

from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import cache
from typing import Any

from bids_mcdpc.core.codes import CODES, LEVELS
from bids_mcdpc.core.quantities import tagged


class Finding(UserWarning):
    """A doubt about the data, or a limit of the protocol.

    ``fit`` issues each finding as a warning, notes excepted, and ``Fit.findings`` lists them all.
    Findings are made by the package; programs read them.

    Attributes
    ----------
    code : str
        What kind of finding it is, such as ``"one-shell"``. Codes stay the same from release to
        release, and the wording may not.
    level : str
        ``"error"`` if the command refuses such data, ``"warning"`` for a doubt about them,
        ``"caveat"`` for a limit of the protocol, and ``"note"`` for a limit that most protocols
        have.
    text : str
        What was found and what to do, in sentences. ``str(finding)`` gives it too.
    affects : frozenset of str
        The quantities that it concerns, such as ``"t2axon"``. It may be empty.
    models : tuple of str
        The models in whose maps it concerns them. Empty stands for all.

    Examples
    --------
    >>> import warnings
    >>> from bids_mcdpc import Finding
    >>> with warnings.catch_warnings():
    ...     warnings.filterwarnings("ignore", category=Finding.category("one-shape"))
    ...     warnings.filterwarnings("error", category=Finding.category("rescaled-series"))
    """

    def __new__(cls, code: str, *_: Any, **__: Any) -> "Finding":
        return super().__new__(Finding.category(code) if code in CODES else Finding)

    def __init__(
        self,
        code: str,
        text: str,
        affects: Iterable[str] | None = None,
        models: Iterable[str] | None = None,
        level: str | None = None,
    ) -> None:
        """What is not given is that of the code. ``affects`` may hold tags, unless it is a set."""
        super().__init__(text)
        self.code, self.text, self.level = code, text, level or CODES[code].level
        words = CODES[code].affects if affects is None else affects
        self.affects = words if isinstance(words, frozenset) else tagged(*words)
        self.models = tuple(CODES[code].models if models is None else models)

    @staticmethod
    def category(code: str) -> type["Finding"]:
        """The class of the warnings that have a code, for the filters of ``warnings``.

        Parameters
        ----------
        code : str
            One of the listed codes. Any other raises ``ValueError``.
        """
        if code not in CODES:
            raise ValueError(f"{code!r} is no code of a finding; choose one of {', '.join(CODES)}")
        return _category(code)

    def concerns(self, model: str, param: str) -> bool:
        """Whether it holds for the maps of a model and a quantity.

        Parameters
        ----------
        model, param : str
            As in ``Fit.map``.
        """
        return param in self.affects and (not self.models or model in self.models)

    def reworded(self, text: str, level: str | None = None) -> "Finding":
        return Finding(self.code, text, self.affects, self.models, level or self.level)

    def stored(self) -> dict[str, Any]:
        """As JSON holds it."""
        described = {"code": self.code, "level": self.level, "text": self.text}
        return described | {"affects": sorted(self.affects), "models": list(self.models)}

    @staticmethod
    def from_stored(stored: Mapping[str, Any]) -> "Finding":
        """A later release may have written a code or a quantity that this one does not know."""
        level = LEVELS[LEVELS.index(stored["level"])]
        affects = frozenset(stored["affects"])
        return Finding(stored["code"], stored["text"], affects, stored["models"], level)

    def __reduce__(self) -> tuple[Any, ...]:
        return Finding, (self.code, self.text, self.affects, self.models, self.level)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Finding) and (self.code, self.text) == (other.code, other.text)

    def __hash__(self) -> int:
        return hash((self.code, self.text))

    def __repr__(self) -> str:
        return f"Finding({self.code!r}, {self.text!r})"


@cache
def _category(code: str) -> type[Finding]:
    return type(f"Finding[{code}]", (Finding,), {"__doc__": CODES[code].meaning})


def __getattr__(name: str) -> type[Finding]:
    """A category by its own name, as tools look it up that pass warnings between processes."""
    if (code := name.removeprefix("Finding[").removesuffix("]")) in CODES and code != name:
        return _category(code)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def distinct(*findings: Iterable[Finding]) -> list[Finding]:
    """Each once, in the order given."""
    return list(dict.fromkeys(finding for some in findings for finding in some))


class InputError(Exception):
    """Input that cannot be used. Each of ``messages`` names a file, the fault and the fix."""

    def __init__(self, messages: str | Iterable[str]) -> None:
        self.messages = [messages] if isinstance(messages, str) else list(dict.fromkeys(messages))
        super().__init__(self.messages)

    def __str__(self) -> str:
        return "\n".join(self.messages)


@dataclass
class Problems:
    """Errors and warnings, gathered so that the user sees all of them in one run."""

    errors: list[str] = field(default_factory=list)
    warnings: list[Finding] = field(default_factory=list)

    @contextmanager
    def gather(self) -> Iterator[None]:
        """Note an InputError of the block, and go on after it."""
        try:
            yield
        except InputError as error:
            self.errors += error.messages

    def warn(self, code: str, text: str, refuse: bool = False) -> None:
        """Note a finding, or the same sentences as an error."""
        if refuse:
            self.errors.append(text)
        else:
            self.warnings.append(Finding(code, text))

    def raise_errors(self) -> None:
        if self.errors:
            raise InputError(self.errors)
