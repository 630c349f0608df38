"""Where chunks go when there is no folder."""

from collections.abc import Iterator
from typing import Any

from jaxrisk.batch.layout import Layout
from jaxrisk.batch.result import Batch, joined, list_devices, reader_of
from jaxrisk.batch.scenarios import Columns

MAX_VALUES = 1 << 28


class Memory:
    def __init__(
        self, layout: Layout, title: str, method: str, length: int, chunk_size: int
    ) -> None:
        if (values := length * len(layout.columns())) > MAX_VALUES:
            raise ValueError(
                f"The results would hold {values:,} values, past the limit of {MAX_VALUES:,} in "
                "memory. Give `output=` a folder."
            )
        self.layout, self.chunk_size, self._title = layout, chunk_size, title
        self._method = method
        self._chunks: dict[int, Columns] = {}

    def finished(self) -> Iterator[tuple[int, str]]:
        yield from ()

    def write(self, chunk: int, columns: Columns, device: str) -> None:
        self._chunks[chunk] = columns

    def result(self, devices: dict[int, str], index: Any) -> Batch:
        columns = joined([self._chunks[chunk] for chunk in sorted(devices)])
        return Batch(
            reader_of(columns), self.layout, self._title, list_devices(devices), index, self._method
        )
