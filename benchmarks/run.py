"""The speed benchmarks, one after another, each in a process of its own."""

import argparse
import subprocess
import sys
from pathlib import Path

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--plot", default="error-against-time.png", metavar="FILE.png")
    parser.add_argument("--device", default="cpu", help="for the book and its batches")
    options = parser.parse_args()
    device = ["--device", options.device]
    for script, *arguments in (
        ["book.py", "--plot", options.plot, *device],
        ["batch.py", *device],
        ["prepared.py"],
        ["eager_steps.py"],
        ["heavy_tail.py"],
        ["first_answer.py"],
        ["company.py"],
        ["frontier.py"],
        ["scaling.py"],
        ["tower.py"],
        ["catastrophe.py"],
        *([f"{name}.py"] for name in ("erlang", "sarmanov", "fitting", "factors", "correlation")),
        ["fit_coverage.py"],
    ):
        subprocess.run([sys.executable, Path(__file__).parent / script, *arguments], check=True)
