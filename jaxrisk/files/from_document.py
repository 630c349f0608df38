"""A model from the tables of a parsed model file."""

import datetime
import inspect
from typing import Any, NoReturn

from jaxrisk.core.model import MAX_LINES, Model
from jaxrisk.core.parameters import Checked
from jaxrisk.core.uncertainty import Uncertainty, with_uncertainty
from jaxrisk.files.kinds import FileType, find_kind, relatives
from jaxrisk.files.spelling import nearest, suggestion
from jaxrisk.files.toml_text import is_object, key_text

Place = tuple[str | int, ...]
_UNCERTAINTY = FileType(Uncertainty, inspect.signature(Uncertainty).parameters, frozenset())


def place_text(place: Place) -> str:
    steps = (f"[{step}]" if isinstance(step, int) else f".{key_text(step[:80])}" for step in place)
    return "".join(steps).removeprefix(".")


def refuse(place: Place, problem: str) -> NoReturn:
    raise ValueError(f"{place_text(place)}: {problem}" if place else problem) from None


def build(table: dict[str, Any], place: Place = ()) -> Any:
    """Call the constructor that a table's `type` names, with its other keys."""
    if not is_object(table):
        _refuse_untyped(table, place)
    name = table["type"]
    try:
        kind = find_kind(name)
    except ValueError as error:
        refuse((*place, "type"), str(error))
    given = {key: value for key, value in table.items() if key not in ("type", "uncertainty")}
    _check_keys(name, kind, given, place)
    arguments = {key: _argument(kind, key, value, (*place, key)) for key, value in given.items()}
    try:
        built = kind.build(**arguments)
    except ValueError as error:
        refuse(place, str(error))
    except (TypeError, AttributeError, LookupError, ArithmeticError) as error:
        # Constructors expect Python's callers, and a file can hand them any shape of value.
        refuse(place, f"{name} cannot be built from these values ({error!s:.200}).")
    if isinstance(built, Model) and built._line_count > MAX_LINES:
        refuse(place, f"{built._line_count:,} lines pass the limit of {MAX_LINES:,}.")
    if "uncertainty" in table:
        _add_uncertainty(built, table["uncertainty"], (*place, "uncertainty"))
    return built


def _add_uncertainty(law: Checked, table: Any, place: Place) -> None:
    if not isinstance(table, dict):
        refuse(place, f"it must be a table, as `jaxrisk fit` writes it, but is {table!r:.80}.")
    _check_keys("uncertainty", _UNCERTAINTY, table, place)
    try:
        with_uncertainty(law, Uncertainty(**table))
    except ValueError as error:
        refuse(place, str(error))


def _refuse_untyped(table: dict[str, Any], place: Place) -> NoReturn:
    if "type" in table:
        refuse((*place, "type"), 'it must be a name in quotes, such as "Compound".')
    close = nearest("type", table)
    hint = f"Is {close!r:.80} meant to be 'type'?" if close else 'Add one, as in type = "Compound".'
    refuse(place, f"this table has no 'type'. {hint}")


def _check_keys(name: str, kind: FileType, given: dict[str, Any], place: Place) -> None:
    for key in given:
        if key not in kind.arguments:
            fits = [n for n, k in relatives(name).items() if given.keys() <= k.arguments.keys()]
            advice = f'Write type = "{fits[0]}".' if fits else suggestion(key, kind.arguments)
            refuse((*place, key), f"{name} has no key {key!r:.80}. {advice}")
    for key, argument in kind.arguments.items():
        if key not in given and argument.default is argument.empty:
            refuse(place, f"{name} needs the key {key!r}.")


def _argument(kind: FileType, key: str, value: Any, place: Place) -> Any:
    wanted = kind.arguments[key].annotation
    if wanted in (bool, bool | None):
        if not isinstance(value, bool):
            refuse(place, f"it must be true or false, without quotes, but is {value!r:.80}.")
        return value
    if inspect.isclass(wanted) and issubclass(wanted, Checked):
        if not isinstance(value, dict):
            example = '{ type = "...", ... }'
            refuse(place, f"it must be a table such as {example}, but is {value!r:.80}.")
        return build(value, place)
    numeric = key in kind.numeric
    if isinstance(value, dict) and not is_object(value):
        if any(isinstance(item, str) for item in value.values()) and nearest("type", value):
            _refuse_untyped(value, place)
        if key == "correlation":
            return {name: _argument(kind, key, row, (*place, name)) for name, row in value.items()}
        return {name: _value(item, (*place, name), numeric) for name, item in value.items()}
    return _value(value, place, numeric)


def _value(value: Any, place: Place, numeric: bool) -> Any:
    if isinstance(value, list):
        if set(map(type, value)) <= ({int, float} if numeric else {int, float, bool}):
            return value
        return [_value(item, (*place, index), numeric) for index, item in enumerate(value)]
    if isinstance(value, bool | datetime.date | datetime.time):
        refuse(place, f"{str(value).lower()} does not belong here. Is a number meant?")
    if numeric and isinstance(value, str | dict):
        refuse(place, f"it must be a number, without quotes, but is {value!r:.80}.")
    return build(value, place) if isinstance(value, dict) else value
