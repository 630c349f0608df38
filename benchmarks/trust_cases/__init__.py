"""Seeded awkward models with independent answers. Each subject's module lists its `FAMILIES`."""

import importlib
import pkgutil

from trust_cases.family import Family


def all_families() -> dict[str, Family]:
    families: dict[str, Family] = {}
    for found in pkgutil.iter_modules(__path__):
        own = getattr(importlib.import_module(f"{__name__}.{found.name}"), "FAMILIES", {})
        families |= {name: family._replace(subject=found.name) for name, family in own.items()}
    return families
