"""Awkward models against independent answers: is `ok` ever wrong, and how often is it true?"""

import argparse
import warnings
import zlib
from typing import NamedTuple

import jax
import numpy as np
from awkward.families import FAMILIES
from awkward.methods import any_method, tail_measure
from timing import print_table

import jaxrisk as rk


class Outcome(NamedTuple):
    ok: bool
    true_error: float
    estimate: float
    story: str
    rtol: float

    @property
    def misleads(self) -> bool:
        return self.ok and not self.true_error <= 3 * self.rtol


def try_case(family: str, seed: int, rtol: float = 1e-6) -> Outcome:
    random = np.random.default_rng([zlib.crc32(family.encode()), seed])
    draw, _, every_method = FAMILIES[family]
    with warnings.catch_warnings(action="ignore"):
        model, law = draw(random)
        measure, rule, total, parts = (any_method if every_method else tail_measure)(random, law)
        capital = rk.allocate(model, measure, rule, rtol=rtol)
        found = np.append(capital.total, [] if parts is None else capital.by_line)
        wanted = np.append(total, [] if parts is None else parts)
        gaps = np.abs(found - wanted) / np.maximum(np.abs(wanted), 1e-6 * total)
    error = float(np.where(found == wanted, 0, gaps).max())
    story = f"{family} {seed}: {capital._table()[0]} on {capital._size} points. {capital.note}"
    return Outcome(bool(capital.ok), error, float(capital.error), story, rtol)


def main(families: list[str], share: float = 1.0, first_seed: int = 0, rtol: float = 1e-6) -> None:
    rk.enable_x64()
    rows = []
    for family in families or FAMILIES:
        # All the families' compiled code at once passes Linux's limit on memory maps.
        jax.clear_caches()
        outcomes = []
        for seed in range(first_seed, first_seed + max(1, round(share * FAMILIES[family][1]))):
            outcomes.append(last := try_case(family, seed, rtol))
            if last.misleads or not last.ok:
                label = "WRONG" if last.ok else "not ok"
                errors = f"true {last.true_error:.1e}, estimated {last.estimate:.1e}"
                print(f"{label}, {errors}: {last.story}", flush=True)
        passed = [outcome.true_error for outcome in outcomes if outcome.ok]
        wrong = sum(outcome.misleads for outcome in outcomes)
        rows.append([family, len(outcomes), len(passed), wrong, max(passed, default=0.0)])
    rows.append(
        ["all", *(sum(row[i] for row in rows) for i in (1, 2, 3)), max(row[4] for row in rows)]
    )
    header = ["family", "cases", "ok", "ok but over 3 rtol", "largest error when ok"]
    print_table(
        f"Awkward models at rtol={rtol:g}", header, [[*row[:4], f"{row[4]:.1e}"] for row in rows]
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("families", nargs="*", help=f"any of: {', '.join(FAMILIES)}")
    parser.add_argument("--share", type=float, default=1.0, help="of each family's cases")
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--rtol", type=float, default=1e-6)
    main(**vars(parser.parse_args()))
