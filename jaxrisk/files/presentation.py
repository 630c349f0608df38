"""How a model's figures are shown: its title, its currency and its scale.

They are kept beside the model and not among its fields, since they change no figure.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

from jaxrisk.core.memory import remembered
from jaxrisk.core.origin import origin_of
from jaxrisk.core.parameters import Checked
from jaxrisk.files.amounts import POWERS
from jaxrisk.files.spelling import suggestion
from jaxrisk.models.reinsurance.reinsured import Reinsured
from jaxrisk.pricing.returns import Business

SCALES = {1.0: "units", 1e3: "thousands", 1e6: "millions", 1e9: "billions", 1e12: "trillions"}
_LONGEST = {"title": 200, "currency": 12}


class Presentation(NamedTuple):
    """`amounts_in` is what 1 stands for in the model, and `scale` what it stands for in reports."""

    title: str = ""
    currency: str = ""
    scale: float | None = None
    amounts_in: float = 1.0

    def with_settings(self, settings: Mapping[str, object]) -> "Presentation":
        """Changed by what a user wrote. A setting of None is left as it is."""
        given = {key: value for key, value in settings.items() if value is not None}
        return self._replace(**{key: _checked(key, value) for key, value in given.items()})  # pyright: ignore[reportArgumentType]

    def as_table(self) -> dict[str, object]:
        """What a model file's `report` holds."""
        pairs = zip(self._fields, self, Presentation(), strict=True)
        return {
            key: value if isinstance(value, str) else SCALES[value]
            for key, value, usual in pairs
            if value != usual and value is not None
        }


def _checked(key: str, value: object) -> str | float:
    if key not in Presentation._fields:
        raise ValueError(
            f"there is no setting {key!r:.80}. {suggestion(key, Presentation._fields)}"
        )
    if key in _LONGEST:
        if not isinstance(value, str) or len(value) > _LONGEST[key]:
            raise ValueError(
                f"{key} must be text of at most {_LONGEST[key]} characters, but is {value!r:.80}."
            )
        return value
    words = {"unit": 0, "one": 0, "000": 3, **POWERS}
    word = str(value).strip().casefold().removesuffix("s")
    for size in SCALES:
        if word in words and size == 10 ** words[word]:
            return size
        if word.replace(",", "").removesuffix(".0") == f"{size:.0f}":
            return size
    raise ValueError(f"{key} must be one of {', '.join(SCALES.values())}, but is {value!r:.80}.")


@remembered
def _attached(model: Checked) -> list[Presentation]:
    return []


def before_treaties(model: Checked) -> Any:
    """The model under all of a cover's treaties, which its views share."""
    while isinstance(cover := getattr(origin_of(model), "cover", model), Reinsured | Business):
        model = cover.model
    return model


def attach_presentation(model: Checked, shown: Presentation) -> None:
    _attached(before_treaties(model))[:] = [shown]


def presentation_of(model: Checked) -> Presentation:
    return next(iter(_attached(before_treaties(model))), Presentation())
