"""Progress bars for long work."""

import sys
from typing import Any


def is_watched() -> bool:
    """Whether this is a terminal or a running notebook. Importing ipykernel does not make one."""
    shell = getattr(sys.modules.get("IPython"), "get_ipython", lambda: None)()
    return hasattr(shell, "kernel") or bool(sys.stderr and sys.stderr.isatty())


def progress_bar(wanted: bool | None, **options: Any) -> Any:
    # tqdm.auto warns in a notebook that lacks widgets; the text bar works everywhere.
    from tqdm import tqdm

    return tqdm(disable=not (is_watched() if wanted is None else wanted), **options)
