"""Where compiled code goes, and that machines with different CPUs can share the place."""

import os
import subprocess
import sys
from pathlib import Path

from bids_mcdpc._cache import cache_root

PROGRAM = """
from bids_mcdpc._jit import kernel

@kernel
def double(x):
    return 2 * x

print(double(21), sum(double.stats.cache_hits.values()))
"""


def test_code_compiled_for_one_cpu_is_neither_used_nor_replaced_by_another(tmp_path):
    def result_and_hits(**cpu):
        places = {"NUMBA_CACHE_DIR": str(tmp_path), "PYTHONPATH": str(Path(__file__).parents[2])}
        command = [sys.executable, tmp_path / "program.py"]
        return subprocess.check_output(command, env=os.environ | places | cpu, text=True).split()

    (tmp_path / "program.py").write_text(PROGRAM)
    assert result_and_hits() == ["42", "0"]
    assert result_and_hits(NUMBA_CPU_NAME="generic") == ["42", "0"]
    assert result_and_hits() == ["42", "1"]
    assert len(list(tmp_path.glob("bids-mcdpc/numba/*"))) == 2


def test_the_cache_passes_over_unusable_places(tmp_path, monkeypatch):
    (tmp_path / "file").touch()
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path / "file"))
    monkeypatch.delenv("XDG_CACHE_HOME", raising=False)
    monkeypatch.setenv("HOME", str(tmp_path / "absent"))
    monkeypatch.setenv("TMPDIR", str(tmp_path))
    assert cache_root.__wrapped__() == tmp_path / f"bids-mcdpc-{os.getuid()}"
    assert not (tmp_path / "absent").exists()
