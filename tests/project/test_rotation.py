import os
import subprocess
import sys
from pathlib import Path

import rotation
from rotation import shuffled


def test_every_slow_test_gets_its_turn():
    names = [f"test_{i}" for i in range(30)] + [f"test_many[{i}]" for i in range(100)]
    assert shuffled(names, "a") == shuffled(names[::-1], "a") != shuffled(names, "b")
    shares = [shuffled(names, seed)[:20] for seed in range(300)]
    assert set().union(*shares) == set(names)
    assert sum("[" in name for share in shares for name in share) < 300 * 20 / 2


def test_a_test_that_overruns_fails_and_only_those_not_begun_are_left(tmp_path):
    source = "import time\ndef test_long(): time.sleep(60)\ndef test_next(): pass"
    (tmp_path / "test_two.py").write_text(source)
    options = ["-p", "rotation", "-p", "pytest_timeout", "--seconds=0.1", "--timeout=0.5"]
    settings = {"PYTHONPATH": str(Path(rotation.__file__).parent)}
    settings = os.environ | settings | {"PYTEST_DISABLE_PLUGIN_AUTOLOAD": "1"}
    command = [sys.executable, "-m", "pytest", "-q", *options]
    done = subprocess.run(command, cwd=tmp_path, env=settings, capture_output=True, text=True)
    assert done.returncode == 1 and "1 failed, 1 skipped" in done.stdout
