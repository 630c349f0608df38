"""Seconds and memory for the demo's reports and exported years, with nothing cached.

Run: python benchmarks/reports.py [--template]
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time

from timing import print_table

BOOK = [
    "allocate book.toml",
    "allocate book.toml --report book.html",
    "allocate book.toml --report book.html --full",
    "simulate book.toml --years 100k --output years.parquet",
]
TEMPLATE = [
    "allocate template.xlsx --report report.html --output capital.xlsx",
    "simulate template.xlsx --years 100k --output years.csv",
    "simulate template.xlsx --years 1m --output years.parquet",
]


def measured(command: str, folder: str) -> list[str]:
    arguments = [sys.executable, "-m", "jaxrisk", *command.split(), "--no-cache", "--quiet"]
    began = time.perf_counter()
    process = subprocess.Popen(arguments, cwd=folder, stdout=subprocess.DEVNULL)
    _, status, usage = os.wait4(process.pid, 0)
    process.returncode = os.waitstatus_to_exitcode(status)
    seconds = (time.perf_counter() - began, usage.ru_utime + usage.ru_stime)
    megabytes = usage.ru_maxrss / (1 << 20 if sys.platform == "darwin" else 1 << 10)
    return [command, *(f"{x:.1f}" for x in seconds), f"{megabytes:,.0f}", str(process.returncode)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--template", action="store_true", help="the template's insurer instead")
    commands = TEMPLATE if parser.parse_args().template else BOOK
    with tempfile.TemporaryDirectory() as folder:
        measured("demo --write .", folder)
        rows = [measured(command, folder) for command in commands]
    header = ["jaxrisk", "seconds", "CPU seconds", "peak MiB", "exit code"]
    print_table(__doc__.splitlines()[0], header, rows)


if __name__ == "__main__":
    main()
