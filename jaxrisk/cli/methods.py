"""Risk measures and allocation rules, as they are typed on the command line."""

import argparse
import contextlib
import decimal
import re
from typing import Any

from jaxrisk.files.amounts import read_amount
from jaxrisk.files.from_document import build
from jaxrisk.files.kinds import classes, find_kind, holds_function
from jaxrisk.files.spelling import suggestion
from jaxrisk.risk.measures.limited_assets import LimitedAssets
from jaxrisk.risk.measures.measure import Measure
from jaxrisk.risk.rules.rules import Rule

DEFAULT_LEVEL = 0.995


def read_method(options: argparse.Namespace, several: bool = False) -> tuple[Any, Any]:
    """The measure and the rule. `several` allows more than one level."""
    levels = [_number("--level", text) for each in options.level or () for text in each.split(",")]
    if len(levels) > 1 and not several:
        raise ValueError("--level: this takes one level, written as 0.995 or 99.5%.")
    level = levels if len(levels) > 1 else levels[0] if levels else DEFAULT_LEVEL
    measure, wanted = _call("--measure", options.measure, Measure, level)
    rule, also_wanted = _call("--rule", options.rule, Rule, level)
    if levels and not (wanted or also_wanted):
        raise ValueError(f"--level has no effect with --measure {options.measure}. Leave it out.")
    return measure if options.assets is None else LimitedAssets(measure, options.assets), rule


def _number(flag: str, text: str) -> float:
    text = text.strip()
    try:
        return float(decimal.Decimal(text.removesuffix("%")) / (100 if text.endswith("%") else 1))
    except (ArithmeticError, ValueError):
        with contextlib.suppress(ValueError):
            if flag != "--level":
                return read_amount(text)
        raise ValueError(f"{flag}: {text!r:.40} is not a number such as 0.995 or 99.5%.") from None


def _call(flag: str, text: str, base: type, level: Any) -> tuple[Any, bool]:
    """What text such as `tvar` or `Wang(0.5)` names, and whether it took `level`."""
    names = [n for n, cls in classes().items() if issubclass(cls, base) and not holds_function(cls)]
    names = [name for name in names if name != LimitedAssets.__name__]
    typed, _, inside = text.strip().removesuffix(")").partition("(")
    name = {each.casefold(): each for each in names}.get(re.sub(r"[-_ ]", "", typed).casefold())
    if name is None:
        raise ValueError(f"{flag}: there is no {typed!r:.40}. {suggestion(typed, names)}")
    keys, table = find_kind(name).arguments, dict[str, Any]()
    for place, item in enumerate(inside.split(",") if inside.strip() else ()):
        key, _, value = item.rpartition("=")
        key = key.strip() or next(iter(list(keys)[place:]), "")
        if not key or key in table:
            raise ValueError(
                f"{flag}: {name} takes {' and '.join(keys) or 'no values'}, once each."
            )
        table[key] = _number(flag, value)
    if takes_level := "level" in keys and not table.keys() & {"level", "threshold"}:
        table["level"] = level
    for key, argument in keys.items():
        if key not in table and argument.default is argument.empty:
            raise ValueError(f'{flag}: {name} needs its {key}, as in {flag} "{name}({key}=0.5)".')
    return build(table | {"type": name}), takes_level
