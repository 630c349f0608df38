"""The docstrings, the examples in the README and the docs, and the notebooks."""

import doctest
import inspect
import re
from pathlib import Path

import nbclient
import nbformat
import pytest
from books import close
from scipy import stats

import jaxrisk as rk

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
LONG = ("treaties", "programmes", "factors", "sarmanov", "copulas")
LONG += ("tutorial", "optimising", "changes", "likelihoods", "companies")
# Each example traces a model or two, so the quick run takes only these.
QUICK = ("allocate", "aggregate", "with_parameters", "explain_change", "reverse_stress")


def examples(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)


def run(page):
    names = {"__name__": "example"}
    for block in examples(page):
        exec(compile(block, str(page), "exec"), names)
    return names


@pytest.mark.parametrize(
    "page",
    [
        pytest.param(page, id=page.stem, marks=[pytest.mark.slow] * (page.stem in LONG))
        for page in filter(examples, PAGES)
    ],
)
def test_the_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert run(page)["rk"] is rk


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\(([\w./-]+)(?:#[\w-]+)?\)", page.read_text())
    assert not [target for target in targets if not (page.parent / target).exists()]


def public_things():
    """Each public name, function of `plot`, method and property, under its first label."""
    found = {}
    for name in rk.__all__:
        thing = getattr(rk, name)
        found[thing] = name
        if inspect.ismodule(thing):
            found |= {getattr(thing, member): f"{name}.{member}" for member in thing.__all__}
        for member in set(dir(thing)) - set(dir(Warning)) if inspect.isclass(thing) else ():
            owners = [x for x in thing.__mro__ if member in vars(x)]
            value = getattr(thing, member, None)
            if member[0] != "_" and (callable(value) or isinstance(value, property)):
                found.setdefault(vars(owners[0])[member], f"{name}.{member}")
    return sorted(found.values())


def docstring(label):
    """A method may inherit its docstring, and a property may be listed in its class's."""
    name, _, member = label.partition(".")
    owner = getattr(rk, name)
    if not member:
        return owner.__doc__
    listed = re.search(rf"^ +{member}: .+", owner.__doc__ or "", re.MULTILINE)
    return inspect.getdoc(getattr(owner, member)) or (listed and listed[0])


def test_every_public_name_and_method_has_a_docstring():
    assert not [label for label in public_things() if not docstring(label)]


def test_the_reference_has_every_public_name():
    page = (ROOT / "docs" / "api.md").read_text()
    assert not [name for name in rk.__all__ if f"`{name}`" not in page]


@pytest.mark.parametrize(
    "label",
    [
        pytest.param(label, marks=[pytest.mark.slow] * (label not in QUICK))
        for label in public_things()
        if ">>>" in (docstring(label) or "")
    ],
)
def test_the_docstrings_examples_print_what_they_show(label, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    example = doctest.DocTestParser().get_doctest(docstring(label), {"rk": rk}, label, None, 0)
    runner, report = doctest.DocTestRunner(optionflags=doctest.NORMALIZE_WHITESPACE), []
    assert not runner.run(example, out=report.append).failed, "".join(report)


def test_the_extensions_in_the_docs_are_right():
    names = run(ROOT / "docs" / "extending.md")
    claim, exact = names["LogLogistic"](3, 1000), stats.fisk(3, scale=1000)
    close(claim.limited_moment(1e30), exact.mean())
    close(names["Hermite"](2, 0.5).pmf(2), stats.poisson.pmf(0, 2.5) * (2**2 / 2 + 0.5))
    close(rk.allocate(names["line"], rk.TVaR(1e-3)).total, 3 * exact.mean() / 0.999)
    with pytest.raises(ValueError, match="LogLogistic: shape must be positive"):
        names["LogLogistic"](-1, 1)


@pytest.mark.slow
@pytest.mark.parametrize("path", sorted((ROOT / "notebooks").glob("*.ipynb")), ids=lambda x: x.stem)
def test_the_notebooks_run(path, tmp_path):
    notebook = nbformat.read(path, as_version=4)
    assert any(cell.get("outputs") for cell in notebook.cells), "it is stored without its outputs"
    nbclient.execute(notebook, cwd=str(tmp_path), timeout=600)
    shown = [out.get("text", "") for cell in notebook.cells for out in cell.get("outputs", ())]
    assert not [text for text in shown if "AccuracyWarning" in text]
