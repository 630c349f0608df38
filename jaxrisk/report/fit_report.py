"""The report on a fit."""

from typing import Any

import numpy as np

from jaxrisk.files.losses import LossTable
from jaxrisk.files.model_file import to_text
from jaxrisk.fit.result import Fit
from jaxrisk.report import plot
from jaxrisk.report.fit_plots import fit_size
from jaxrisk.report.page import Section, render
from jaxrisk.report.sheets import Column, Sheet, percent
from jaxrisk.risk.results.display import number


def fit_sheet(fit: Fit[Any], losses: LossTable) -> Sheet:
    """Each line's data beside its fitted law."""
    amounts = list(losses.amounts.values())
    counts = [int(np.sum(losses.censored.get(name, 0))) for name in losses.amounts]
    columns = [
        Column("line", list(losses.amounts)),
        Column("zeros", [float(np.mean(x == 0)) for x in amounts], percent),
        Column("censored", counts, "{:,}".format),
        Column("largest", [float(x.max()) for x in amounts], number),
        Column("mean", [float(x.mean()) for x in amounts], number),
        Column("fitted_mean", np.ravel(fit.model.mean()).tolist(), number),
    ]
    title = (
        f"{type(fit.model).__name__} of {fit.components} components fitted to {fit.rows:,} "
        f"losses: {'converged' if fit.converged else 'NOT converged'}, BIC {fit.bic:,.2f}"
    )
    return Sheet(title, columns, " ".join(fit.notes))


def fit_page(fit: Fit[Any], losses: LossTable, model: Any, notes: list[str], title: str) -> str:
    data, checks, file = Section("Data"), Section("Diagnostics"), Section("Model")
    data.table(fit_sheet(fit, losses))
    data.add("text", " ".join(notes))
    checks.picture(
        "The fitted law beside the data, the choice of components, and convergence.",
        lambda figure: plot.fit(fit, losses, figure=figure),
        fit_size(len(losses.amounts))[1],
    )
    file.add("code", to_text(model))
    figures = {
        "Losses": f"{fit.rows:,}",
        "Components": str(fit.components),
        "BIC": f"{fit.bic:,.2f}",
        "Converged": "yes" if fit.converged else "NO",
    }
    return render(title, figures, [data, checks, file])
