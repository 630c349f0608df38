"""A command's model: from a model file, a workbook or a catastrophe table, in the chosen view."""

import argparse
from pathlib import Path

from jaxrisk.cli.console import tell
from jaxrisk.cli.output import check_destinations
from jaxrisk.cli.tables import read_table_model
from jaxrisk.core.model import Model
from jaxrisk.files.columns import naming
from jaxrisk.files.disk import as_path, read_bytes
from jaxrisk.files.model_file import MAX_MODEL_BYTES, load_with_tables
from jaxrisk.files.presentation import Presentation, presentation_of
from jaxrisk.files.sheet_model.book import is_model_workbook
from jaxrisk.models.reinsurance.reinsured import Reinsured
from jaxrisk.pricing.returns import Business
from jaxrisk.report.views import Subject
from jaxrisk.risk.reinsurance.stages import stages_of

_OUTPUTS = ("output", "report", "events")


def _is_model_workbook(options: argparse.Namespace, path: str) -> bool:
    """A workbook may also hold a table of losses, as --sheet and --kind say that it does."""
    file, of_table = as_path(path), hasattr(options, "kind") and (options.kind or options.sheet)
    if of_table or file.suffix.lower() != ".xlsx" or file.stat().st_size > MAX_MODEL_BYTES:
        return False
    with naming(path):
        return is_model_workbook(read_bytes(file, MAX_MODEL_BYTES))


def load_whole(options: argparse.Namespace, role: str = "model") -> Model | Reinsured | Business:
    """What the argument named `role` holds, with any treaties."""
    path, tables = getattr(options, role), list[Path]()
    as_model = argparse.Namespace(**vars(options) | {"model": path})
    if (model := read_table_model(as_model, _is_model_workbook(options, path))) is None:
        model, tables = load_with_tables(path)
        check_destinations([getattr(options, name, None) for name in _OUTPUTS], tables)
    if not isinstance(model, Model | Reinsured | Business):
        raise ValueError(f"{path} holds a {type(model).__name__}, which is not a model of losses.")
    options.models[role] = model
    options.files += [path, *tables]
    return model


def losses_of(model: Model | Reinsured | Business) -> Model | Reinsured:
    return model.model if isinstance(model, Business) else model


def wants_all_views(options: argparse.Namespace) -> bool:
    return getattr(options, "view", None) == "all"


def load_subject(options: argparse.Namespace) -> Subject:
    model = load_whole(options)
    if options.view and not stages_of(losses_of(model)):
        raise ValueError(
            f"--view needs a model of type Reinsured, and {options.model} has no treaties."
        )
    subject = Subject.of(model, "net" if wants_all_views(options) else options.view)
    if subject.column.startswith("ceded, "):
        tell(options, f"Valuing the losses {subject.column}: those of the last treaties to apply.")
    elif subject.view and not wants_all_views(options):
        choices = "gross, ceded, net or result"
        tell(options, f"Valuing the {subject.view} losses. --view chooses {choices}.")
    return subject


def load_model(options: argparse.Namespace) -> Model:
    return load_subject(options).model


def presentation(options: argparse.Namespace, subject: Subject, title: str) -> Presentation:
    """The model file's settings, under the command's. `title` serves if neither gives one."""
    given = {"currency": options.currency, "scale": options.scale}
    shown = presentation_of(subject.whole).with_settings(given)
    return shown._replace(title=options.title or shown.title or title)
