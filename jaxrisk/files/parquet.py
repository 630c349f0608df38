"""The cells of a Parquet file. Every row and column is kept, since none is there for layout."""

from typing import Any

from jaxrisk.files.grid import CellGrid, Row, Unreadable, as_cell

_NESTED = Unreadable("a list or a record, not one value. Give each value a column of its own.")
_PERIOD = Unreadable("a pandas period. Save the column as dates or as text.")


def read_parquet(file: Any) -> CellGrid:
    schema, length = file.schema_arrow, file.metadata.num_rows
    # A nested column may hold any number of values in a row, so it is never loaded.
    stand_ins = [_stand_in(field) for field in schema]
    flat = [name for name, cell in zip(schema.names, stand_ins, strict=True) if cell is None]
    table = file.read(columns=list(dict.fromkeys(flat)))
    loaded: dict[str, list[Any]] = {}
    for name, column in zip(table.column_names, table.columns, strict=True):
        loaded.setdefault(name, []).append(column)
    columns = [
        [cell] * length if cell else loaded[name].pop(0).to_pylist()
        for name, cell in zip(schema.names, stand_ins, strict=True)
    ]
    names, labels = list(schema.names), set()
    for level in (schema.pandas_metadata or {}).get("index_columns", ()):
        if isinstance(level, str) and level in names:
            labels.add(place := names.index(level))
            names[place] = _unused_name(names) if level.startswith("__index_level_") else level
        elif isinstance(level, dict) and level.get("name") not in (None, *names):
            # pandas stores an evenly spaced index as its ends alone.
            values = range(level["start"], level["stop"], level["step"])
            if len(values) == length:
                labels.add(len(names))
                names.append(str(level["name"]))
                columns.append(list(values))
    records = enumerate([names, *zip(*columns, strict=True)])
    rows = [Row(number, [as_cell(value) for value in record]) for number, record in records]
    return CellGrid(rows, has_names=True, labels=frozenset(labels))


def _stand_in(field: Any) -> Unreadable | None:
    # Until pandas is imported, its periods show as plain integers with a mark.
    mark = (field.metadata or {}).get(b"ARROW:extension:name", b"").decode()
    if getattr(field.type, "extension_name", mark) == "pandas.period":
        return _PERIOD
    return _NESTED if getattr(field.type, "storage_type", field.type).num_fields else None


def _unused_name(names: list[str]) -> str:
    name = "index"
    while name in names:
        name += "_"
    return name
