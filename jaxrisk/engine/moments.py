"""The moments that a question reads, and their order in a table."""

from typing import Any, Literal, NamedTuple

from jax import Array


class Rows(NamedTuple):
    """Which moments are wanted.

    `lines` is false for the total alone. `second` is "total" for `E[X_k S]` and "pairs" for
    `E[X_j X_k]`.
    """

    lines: bool = True
    second: Literal["none", "total", "pairs"] = "none"

    @property
    def order(self) -> int:
        return 1 if self.second == "none" else 2

    def count(self, lines: int) -> int:
        lines = lines if self.lines else 1
        return 2 + lines + {"none": 0, "total": 1 + lines, "pairs": 1 + lines**2}[self.second]


class Moments(NamedTuple):
    """`E[Y; event]` for Y = 1, S, each X_k, S^2, and each X_k S or X_j X_k (flattened)."""

    probability: Array
    total: Array
    lines: Array
    square: Any
    cross: Any

    @classmethod
    def unpack(cls, rows: Any, layout: Rows) -> "Moments":
        """Name the first axis of `rows`."""
        if layout.second == "none":
            return cls(rows[0], rows[1], rows[2:], None, None)
        lines = next(
            k for k in range(1, len(rows)) if Rows(True, layout.second).count(k) == len(rows)
        )
        return cls(rows[0], rows[1], rows[2 : 2 + lines], rows[2 + lines], rows[3 + lines :])
