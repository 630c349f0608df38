"""A frontier of ten points over three retentions of the ten-line book, with nothing cached."""

import os
import sys
import time

from timing import in_new_process, print_table

PRINCIPLES = {"mean": "1.5 times the mean", "distortion": "proportional hazard, 0.8"}


def trace_frontier(principle: str) -> None:
    import peers
    from book import RTOL, book

    import jaxrisk as rk

    rk.enable_x64()
    wall, cpu = time.perf_counter(), time.process_time()
    largest = sorted(peers.LINES, key=lambda line: line["limit"])[-3:]
    treaties = {x["name"]: rk.Treaty(attachment=x["limit"] / 5) for x in largest}
    bounds = {
        f"treaties.{x['name']}.attachment": (x["limit"] / 50, 0.9 * x["limit"]) for x in largest
    }
    pricing = {"pricing": rk.Mean(), "loading": 0.5}
    if principle == "distortion":
        pricing = {"pricing": rk.ProportionalHazard(0.8)}
    cover = rk.Reinsured(book(), treaties)
    frontier = rk.efficient_frontier(cover, bounds, rk.TVaR(peers.LEVEL), rtol=RTOL, **pricing)
    wall, cpu = time.perf_counter() - wall, time.process_time() - cpu
    print(frontier, file=sys.stderr)
    print(f"{wall:.1f} {cpu:.1f} {frontier.converged.sum()} {frontier.error:.0e}")


if __name__ == "__main__":
    if len(sys.argv) > 1:
        trace_frontier(sys.argv[1])
    else:
        cold = os.environ | {"JAXRISK_CACHE": "off"}
        rows = [
            [text, *in_new_process(__file__, key, env=cold).split()]
            for key, text in PRINCIPLES.items()
        ]
        print_table(
            str(__doc__), ["Premiums", "Seconds", "CPU seconds", "Converged", "Error"], rows
        )
