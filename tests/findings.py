"""For asserting what was found: by its code, and by the file or the value that it names."""

import warnings
from contextlib import contextmanager

from bids_mcdpc import Finding


def codes(findings, *levels):
    """Those of the findings that are warned of, or that have these levels."""
    levels = levels or ("error", "warning", "caveat")
    return [finding.code for finding in findings if finding.level in levels]


def found(findings, code, *named):
    """The one finding that has the code and names all of these."""
    matching = [f for f in findings if f.code == code and all(str(n) in f.text for n in named)]
    assert len(matching) == 1, (code, named, list(findings))
    return matching[0]


def logged(log, code, *named):
    """The one line of a log that ends in the code and names all of these."""
    lines = [line for line in log.splitlines() if line.endswith(f" [{code}]")]
    matching = [line for line in lines if all(str(n) in line for n in named)]
    assert len(matching) == 1, (code, named, log)
    return matching[0]


@contextmanager
def issued():
    """Yields a list that, after the block, holds the findings which it issued as warnings."""
    findings = []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        yield findings
    findings += [own.message for own in caught if isinstance(own.message, Finding)]
