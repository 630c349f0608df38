"""Seeded awkward models with independent answers. Each subject's module lists its `FAMILIES`."""

import importlib
import pkgutil

from trust_cases.family import Family


def all_families() -> dict[str, Family]:
    families: dict[str, Family] = {}
    for found in pkgutil.iter_modules(__path__):
        families |= getattr(importlib.import_module(f"{__name__}.{found.name}"), "FAMILIES", {})
    return families
