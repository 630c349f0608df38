"""A Griffe extension that shows the docstrings' examples as code."""

import re

import griffe


class ExamplesAsCode(griffe.Extension):
    """Griffe reads a section as a doctest only if its heading is plural."""

    def on_instance(self, *, obj: griffe.Object, **_: object) -> None:
        if obj.docstring:
            obj.docstring.value = re.sub(r"(?m)^Example:$", "Examples:", obj.docstring.value)
