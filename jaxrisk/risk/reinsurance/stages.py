"""The covers of a programme in which some treaties inure to the benefit of others."""

from jaxrisk.core.origin import origin_of
from jaxrisk.core.parameters import Checked
from jaxrisk.models.reinsurance.reinsured import Reinsured


def stages_of(subject: Checked) -> tuple[Reinsured, ...]:
    """Of a cover or one of its views, from the first to apply. Each covers the last one's net."""
    cover = origin.cover if (origin := origin_of(subject)) else subject
    if not isinstance(cover, Reinsured):
        return ()
    below = origin_of(cover.model)
    return (*(stages_of(cover.model) if below and below.side == "net" else ()), cover)
