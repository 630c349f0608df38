"""The package's layout and its public interface."""

import ast
import graphlib
import inspect
import re
import subprocess
import sys
from pathlib import Path

import pytest

import jaxrisk as rk

ROOT = Path(__file__).parents[2]
STAGES = ["runtime", "core", "numerics", "distributions", "dependence", "models", "engine"]
STAGES += ["methods", "risk", "fit", "pricing", "files", "batch", "report", "cli"]
SIGNATURES = ROOT / "tests" / "reference" / "signatures.txt"


def imported_modules(path):
    for node in ast.walk(ast.parse(path.read_text())):
        names = [node.module] if isinstance(node, ast.ImportFrom) else []
        names += [alias.name for alias in node.names] if isinstance(node, ast.Import) else []
        yield from (name for name in names if name and name.partition(".")[0] == "jaxrisk")


def imported_stages(path):
    return (name.split(".")[1] for name in imported_modules(path))


@pytest.mark.parametrize("stage", STAGES)
def test_imports_run_one_way(stage):
    paths = list((ROOT / "jaxrisk" / stage).rglob("*.py"))
    later = set(STAGES[STAGES.index(stage) + 1 :])
    assert paths and not {path.name for path in paths if later & set(imported_stages(path))}


def test_no_modules_import_each_other_in_a_circle():
    graph = {
        ".".join(path.relative_to(ROOT).with_suffix("").parts): set(imported_modules(path))
        for path in (ROOT / "jaxrisk").rglob("*.py")
    }
    assert not [name for name, imports in graph.items() if "jaxrisk" in imports]
    assert set(graphlib.TopologicalSorter(graph).static_order()) >= set(graph)


def test_models_never_call_an_fft():
    paths = (ROOT / "jaxrisk" / "models").rglob("*.py")
    assert not [path.name for path in paths if ".fft" in path.read_text()]


def test_importing_is_light_and_changes_no_setting():
    program = """
import sys, jax, jaxrisk as rk
assert not jax.config.jax_enable_x64
assert not {"pandas", "matplotlib", "pyarrow", "distributed", "scipy.special"} & set(sys.modules)
rk.Poisson(1)
"""
    done = subprocess.run(
        [sys.executable, "-c", program], capture_output=True, text=True, check=False
    )
    assert "rk.enable_x64()" in done.stderr.splitlines()[-1]


def signature(function):
    def bare(parameter):
        default = parameter.default
        plain = default is parameter.empty or isinstance(default, int | float | str | tuple | None)
        return parameter.replace(annotation=parameter.empty, default=default if plain else ...)

    found = inspect.signature(function)
    kept = [bare(p) for name, p in found.parameters.items() if name != "self"]
    return str(inspect.Signature(kept)).replace("Ellipsis", "...")


def describe(name, thing):
    if inspect.ismodule(thing):
        for member in thing.__all__:
            yield from describe(f"{name}.{member}", getattr(thing, member))
        return
    if not inspect.isclass(thing):
        yield name + signature(thing)
        return
    arguments = "" if issubclass(thing, Warning) else signature(thing)
    yield name + ("" if re.search(r"[( ]_", arguments) else arguments)
    for member in sorted(
        {*dir(thing), *getattr(thing, "__dataclass_fields__", ())} - set(dir(Warning))
    ):
        if not member.startswith("_"):
            value = getattr(thing, member, None)
            is_method = callable(value) and not inspect.isclass(value)
            yield f"{name}.{member}{signature(value) if is_method else ''}"


def public_interface():
    return [line for name in sorted(rk.__all__) for line in describe(name, getattr(rk, name))]


def test_the_public_interface_is_pinned():
    """A line may be added to the file. Changing or removing one breaks users' programs."""
    assert public_interface() == SIGNATURES.read_text().splitlines()
