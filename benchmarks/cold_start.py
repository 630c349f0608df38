"""From starting Python to the ten-line book's answer, beside `aggregate`'s whole process."""

import importlib.util
import os
import sys
import tempfile
import time

from timing import in_new_process, print_table


def answer(who: str) -> None:
    import peers

    if who == "aggregate":
        print(peers.with_aggregate(18, 500)()[1])
        return
    import book

    import jaxrisk as rk

    rk.enable_x64()
    if who == "jaxrisk":
        print(rk.allocate(book.book(), rk.TVaR(peers.LEVEL), rtol=1e-4).total)


def seconds(who: str, **settings: str) -> float:
    start = time.perf_counter()
    in_new_process(__file__, who, env=os.environ | settings)
    return time.perf_counter() - start


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        cache = {
            "JAX_COMPILATION_CACHE_DIR": folder,
            "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
        }
        times = {"jaxrisk, imports alone": min(seconds("import") for _ in range(2))}
        times["jaxrisk, cold"] = seconds("jaxrisk", **cache)
        times["jaxrisk, with the compile cache"] = min(
            seconds("jaxrisk", **cache) for _ in range(2)
        )
    if importlib.util.find_spec("aggregate"):
        times["aggregate"] = min(seconds("aggregate") for _ in range(2))
    peer = times.get("aggregate", float("nan"))
    rows = [[name, f"{t:.1f}", f"{t / peer:.2f}"] for name, t in times.items()]
    print_table("A whole process", ["process", "seconds", "over aggregate's"], rows)


if __name__ == "__main__":
    answer(sys.argv[1]) if sys.argv[1:] else main()
