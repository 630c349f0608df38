"""Every size limit refuses with its reason, before the memory is taken."""

import json
import re
import subprocess
import sys
from pathlib import Path

import pytest


@pytest.mark.skipif(sys.platform != "linux", reason="the memory cap is set through /proc")
def test_oversized_requests_are_refused_under_a_memory_cap(tmp_path):
    script = Path(__file__).with_name("oversized.py")
    done = subprocess.run([sys.executable, script, tmp_path], stdout=subprocess.PIPE, check=True)
    refusals = json.loads(done.stdout)
    named = r"limit|[Aa]t most|from \d+ to|more than|up to|too deep"
    assert refusals and not {k: text for k, text in refusals.items() if not re.search(named, text)}
