"""MkDocs hooks: the navigation from index.md, and a reference page for each job in api.md."""

import functools
import inspect
import re
from pathlib import Path

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files

import jaxrisk as rk

DOCS = Path(__file__).parents[1]
_WIDTH = 80


def _sections(page: str) -> dict[str, str]:
    parts = re.split(r"^## (.*)\n", (DOCS / page).read_text(), flags=re.MULTILINE)
    return dict(zip(parts[1::2], parts[2::2], strict=True))


def _folders(name: str) -> set[tuple[str, ...]]:
    """The name's module, and each package above it."""
    thing = getattr(rk, name)
    path = getattr(thing, "__module__", thing.__name__).split(".")
    return {tuple(path[: depth + 1]) for depth in range(len(path))}


@functools.cache
def names_by_job() -> dict[str, list[str]]:
    """A name that api.md does not list yet goes with its nearest neighbour in the source."""
    jobs: dict[str, str] = {}
    for job, text in _sections("api.md").items():
        for name in re.findall(r"`(\w+)`", text):
            if name in rk.__all__:
                jobs.setdefault(name, job)
    listed = list(jobs)
    for name in sorted(set(rk.__all__) - set(listed)):
        shared = [len(_folders(name) & _folders(other)) for other in listed]
        jobs[name] = jobs[listed[shared.index(max(shared))]]
    return {job: [name for name in jobs if jobs[name] == job] for job in jobs.values()}


def _reference_path(job: str) -> str:
    return f"reference/{re.sub(r'[^a-z]+', '-', job.lower())}.md"


def _link(name: str, root: str = "") -> str:
    job = next(job for job, names in names_by_job().items() if name in names)
    return f"[`{name}`]({root}{_reference_path(job)}#jaxrisk.{name})"


def _call(name: str, thing: type) -> str:
    """How it is called, without annotations. Empty for a class that users never build."""
    if inspect.isclass(thing) and (hasattr(thing, "_table") or issubclass(thing, Warning)):
        return ""
    signature = inspect.signature(thing)
    parameters = [
        p.replace(
            annotation=p.empty,
            default=p.default if p.default is p.empty or len(repr(p.default)) < 40 else ...,
        )
        for p in signature.parameters.values()
    ]
    if inspect.isabstract(thing) or any(p.name.startswith("_") for p in parameters):
        return ""
    arguments = str(inspect.Signature(parameters)).replace("Ellipsis", "...")
    if len(name + arguments) > _WIDTH:
        arguments = (
            "(\n    " + re.sub(r", (?=[\w*]+[=,]|[\w*]+$)", ",\n    ", arguments[1:-1]) + ",\n)"
        )
    return f"```python\nrk.{name}{arguments}\n```\n\n"


def _public_bases(thing: type) -> list[type]:
    return [base for base in thing.__mro__[1:] if getattr(rk, base.__name__, None) is base]


def _entry(name: str, thing: type) -> str:
    members, kind = [], ""
    if inspect.isclass(thing):
        bases = _public_bases(thing)
        inherited = {member for base in (*bases, Warning) for member in dir(base)}
        members = [member for member in dir(thing) if member[0] != "_" and member not in inherited]
        kind = "".join(f"A kind of {_link(x.__name__, '../')}.\n\n" for x in bases[:1])
    path = f"{thing.__module__}.{thing.__qualname__}"
    return (
        f"## `{name}` {{#jaxrisk.{name}}}\n\n{_call(name, thing)}{kind}"
        f"::: {path}\n    options:\n      members: {members}\n"
        f"      inherited_members: {members}\n"
    )


def reference_page(job: str, names: list[str]) -> str:
    things = {}
    for name in names:
        if inspect.ismodule(thing := getattr(rk, name)):
            things |= {f"{name}.{member}": getattr(thing, member) for member in thing.__all__}
        else:
            things[name] = thing
    return "\n".join([f"# {job}\n", *(_entry(name, thing) for name, thing in things.items())])


def on_config(config: MkDocsConfig) -> None:
    parts = {
        title: list(dict.fromkeys(re.findall(r"\]\(([\w-]+\.md)\)", text)))
        for title, text in _sections("index.md").items()
    }
    listed = {"index.md", *(page for pages in parts.values() for page in pages)}
    parts["More"] = sorted({page.name for page in DOCS.glob("*.md")} - listed)
    for pages in parts.values():
        if "api.md" in pages:
            after = pages.index("api.md") + 1
            pages[after:after] = [{"API by job": list(map(_reference_path, names_by_job()))}]
    config.nav = [{"Home": "index.md"}, *({title: x} for title, x in parts.items() if x)]


def on_files(files: Files, config: MkDocsConfig) -> None:
    for job, names in names_by_job().items():
        files.append(
            File.generated(config, _reference_path(job), content=reference_page(job, names))
        )


def on_page_markdown(markdown: str, **_: object) -> str:
    """In api.md, each public name becomes a link to its entry."""
    if not markdown.startswith("# API\n"):
        return markdown
    names = "|".join(name for name in rk.__all__ if not inspect.ismodule(getattr(rk, name)))
    return re.sub(rf"`({names})`", lambda found: _link(found[1]), markdown)
