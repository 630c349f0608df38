"""Seconds from each public file of claims or events to its capital report, with nothing cached.

Run: python benchmarks/claim_files.py FOLDER [--keep FOLDER]
"""

import argparse
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from timing import print_table

COST = "Total CPI-Adjusted Cost (Millions of Dollars)"
# Two of the files have no dates, and are taken as one year's claims.
FILES = {
    "danish_fire.csv": [],
    "wisconsin_claims.csv": ["--amount", "Claim", "--line", "EntityType", "--cap", "5e7"],
    "noaa_events.csv": ["--amount", COST, "--line", "Disaster", "--trend"],
    "freMTPL2sev.csv": ["--years", "1"],
    "loss_alae.tsv": ["--years", "1"],
}
# These are models already, and need no fit.
TABLES = {
    "tailloss_UShurricane.csv": [],
    "eltr_example_elt.csv": ["--misfits", "drop"],
    "piwind_gul_S1_splt.csv": [],
    "piwind_gul_S1_melt.csv": ["--years", "1000"],
}


def timed(*arguments: object) -> tuple[float, float]:
    """Seconds on the clock, and of the processors."""
    command = [sys.executable, "-m", "jaxrisk", *map(str, arguments), "--no-cache", "--quiet"]
    began, before = time.perf_counter(), resource.getrusage(resource.RUSAGE_CHILDREN)
    subprocess.run(command, check=True, capture_output=True)
    after = resource.getrusage(resource.RUSAGE_CHILDREN)
    return time.perf_counter() - began, sum(after[:2]) - sum(before[:2])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    names = [*FILES, *TABLES]
    parser.add_argument("data", type=Path, metavar="FOLDER", help=f"with any of {', '.join(names)}")
    parser.add_argument("--keep", type=Path, metavar="FOLDER", help="where to leave the reports")
    options, rows = parser.parse_args(), []
    with tempfile.TemporaryDirectory() as scratch:
        for name in (name for name in names if (options.data / name).exists()):
            model = (options.keep or Path(scratch)) / Path(name).with_suffix(".toml")
            fit, given = (0.0, 0.0), [options.data / name, *(FILES | TABLES)[name]]
            if name in FILES:
                fit, given = timed("fit", *given, "-o", model, "--force"), [model]
            report = timed("allocate", *given, "--report", page := model.with_suffix(".html"))
            whole = 'class="problem"' not in page.read_text("utf-8")
            seconds = [fit[0], report[0], fit[0] + report[0], fit[1], report[1]]
            rows.append([name, *(f"{x:.1f}" for x in seconds), "yes" if whole else "NO"])
    header = ["file", "fit", "report", "both", "fit, CPU", "report, CPU", "complete"]
    print_table(__doc__.splitlines()[0], header, rows)


if __name__ == "__main__":
    main()
