"""A model under treaties, seen gross, ceded and net."""

import functools
from collections.abc import Iterator, Mapping
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from jaxrisk.core.model import Model
from jaxrisk.core.parameters import Checked, Condition, is_traced
from jaxrisk.distributions.numerics.elementary import at_least, at_most
from jaxrisk.distributions.severity import Severity
from jaxrisk.distributions.terms.layer import Layer
from jaxrisk.distributions.terms.tower import MAX_LAYERS, Ceded, Retained, layers_apart
from jaxrisk.models.copula_portfolio import CopulaPortfolio
from jaxrisk.models.multi_compound import MultiCompound
from jaxrisk.models.reinsurance import cession
from jaxrisk.models.reinsurance.cession import NoSuchLaw
from jaxrisk.models.reinsurance.net_of_layer import (
    MAX_HITS,
    NetOfLayer,
    hits_needed,
    is_one_compound,
)
from jaxrisk.models.reinsurance.treaty import Treaty

Tower = tuple[Treaty, ...]
_STILL_GIVEN = "rk.treaty_means gives its mean, and rk.treaty_premium prices each treaty."


def _as_treaties(given: Any) -> Any:
    if isinstance(given, Mapping):
        return {str(name): _as_treaties(tower) for name, tower in given.items()}
    return tuple(given) if isinstance(given, list) else given


def _is_stop_loss(tower: Tower) -> bool:
    """Whether the treaties see only the year's total."""
    annual = any(treaty._has_annual_terms for treaty in tower)
    return annual and not any(treaty._has_claim_terms for treaty in tower)


def _layers(tower: Tower, annual: bool) -> Any:
    """Rows of attachments, limits and shares."""
    rows = [(*(t._annual_layer if annual else t._claim_layer), t.share) for t in tower]
    return (jnp if is_traced(rows) else np).array(rows).T


def _side(model: Model, tower: Tower, side: type[Ceded] | type[Retained]) -> Model:
    def terms(annual: bool) -> cession.Terms:
        return lambda amount: side(amount, *_layers(tower, annual))

    if _is_stop_loss(tower):
        return terms(True)(cession.total_of(model))
    if not any(treaty._has_annual_terms for treaty in tower):
        linear = not any(treaty._has_claim_terms for treaty in tower)
        return cession.on_each_claim(model, terms(False), linear)
    if len(tower) > 1:
        raise NoSuchLaw(
            "The ceded and net laws of a tower with aggregate terms are not available: they need "
            f"the joint law of the layers' sums. Each layer alone has them. {_STILL_GIVEN}"
        )
    treaty = next(iter(tower))
    in_layer = _in_layer(model, treaty)
    if side is Retained:
        return _net_of_layer(model, treaty)
    return terms(True)(cession.total_of(in_layer))


def _net_of_layer(model: Model, treaty: Treaty) -> Model:
    if isinstance(model, Severity) and not model._batch_shape:
        (attachment, limit), (deductible, cover) = treaty._claim_layer, treaty._annual_layer
        width = at_most(at_least(limit - deductible, 0.0), cover)
        return Retained(model, attachment + deductible, width, treaty.share)
    if not is_one_compound(model):
        raise NoSuchLaw(
            "The net law under per-claim and aggregate terms together needs a treaty on one "
            "compound line. Give the treaties by line in a dict, or merge Poisson lines into one "
            f"with a Mixture of claim sizes. {_STILL_GIVEN}"
        )
    if (hits := hits_needed(model, treaty)) > MAX_HITS:
        raise NoSuchLaw(
            "The net law under per-claim and aggregate terms together is not available where "
            f"{MAX_HITS} claims a year might reach the layer. {_STILL_GIVEN}"
        )
    return NetOfLayer(model, treaty, hits)


def _in_layer(model: Model, treaty: Treaty) -> Model:
    attachment, limit = treaty._claim_layer
    return cession.on_each_claim(
        model, functools.partial(Layer, attachment=attachment, limit=limit)
    )


class Reinsured(Checked):
    """`gross`, `ceded` and `net` are ordinary models of losses, without premiums.

    `treaties` is a `Treaty` on the whole model, a list of them whose layers do not overlap, or a
    dict of either by line. For one that inures to another, reinsure the first one's `net`.
    """

    model: Model
    treaties: Any = eqx.field(converter=_as_treaties)

    def _towers(self) -> dict[str | None, Tower]:
        """By line, or under None for the whole model."""
        given = self.treaties if isinstance(self.treaties, dict) else {None: self.treaties}
        return {name: x if isinstance(x, tuple) else (x,) for name, x in given.items()}

    def _check_shapes(self) -> None:
        if not isinstance(self.model, Model):
            hint = " Reinsure its `net`." if isinstance(self.model, Reinsured) else ""
            raise ValueError(
                f"Reinsured: model must be a model, but is a {type(self.model).__name__}.{hint}"
            )
        for tower in self._towers().values() or [()]:
            if not 1 <= len(tower) <= MAX_LAYERS or not all(isinstance(x, Treaty) for x in tower):
                raise ValueError(
                    f"Reinsured: treaties must be a Treaty, a list of 1 to {MAX_LAYERS} of them, "
                    f"or a dict of those by line, but is {self.treaties!r:.80}."
                )
        if isinstance(self.treaties, dict):
            lines = cession.named_lines(self.model)
            if unknown := [name for name in self.treaties if name not in lines]:
                raise ValueError(
                    f"Reinsured: no line is named {unknown[0]!r}. "
                    f"The names are {', '.join(list(lines)[:20])}."
                )

    def _children(self) -> Iterator[tuple[str, Checked]]:
        yield "model", self.model
        for label, _, treaty in self._each():
            yield label, treaty

    def _conditions(self) -> Iterator[Condition]:
        for tower in self._towers().values():
            attachments, limits, _ = _layers(tower, _is_stop_loss(tower))
            yield Condition(
                layers_apart(attachments, limits),
                lambda: (
                    "the treaties' layers overlap. A limit is a layer's width, not its top. For a "
                    "treaty on what another leaves, write Reinsured(Reinsured(model, a).net, b)."
                ),
            )

    def _each(self) -> Iterator[tuple[str, str | None, Treaty]]:
        """Each treaty, with a label and its line. Lines come in the model's order."""
        towers = self._towers()
        for line in [None] if None in towers else cession.named_lines(self.model):
            for index, treaty in enumerate(tower := towers.get(line, ())):
                place = f"[{index}]" if len(tower) > 1 else ""
                yield f"{'treaty' if line is None else line}{place}", line, treaty

    def _claims_ceded_to(self, line: str | None, treaty: Treaty) -> Model:
        """A model whose total one treaty pays, or to which its aggregate terms apply."""
        model = self.model
        if line is not None:
            lines = cession.named_lines(model)
            alone = [x if name == line else cession.nothing_like(x) for name, x in lines.items()]
            joint = isinstance(model, MultiCompound)
            model = cession.with_lines(model, alone) if joint else lines[line]
        if not treaty._has_annual_terms:
            return _side(model, (treaty,), Ceded)
        return _in_layer(model, treaty) if treaty._has_claim_terms else model

    def _view(self, side: type[Ceded] | type[Retained]) -> Model:
        towers = self._towers()
        if None in towers:
            return _side(self.model, towers[None], side)
        members = []
        for name, line in cession.named_lines(self.model).items():
            if name in towers:
                _require_separable(self.model, line, towers[name])
                members.append(_side(line, towers[name], side))
            else:
                members.append(line if side is Retained else cession.nothing_like(line))
        return cession.with_lines(self.model, members)

    @property
    def gross(self) -> Model:
        return self.model

    @property
    def ceded(self) -> Model:
        """What the treaties pay. Lines under shared aggregate terms become one line."""
        return self._view(Ceded)

    @property
    def net(self) -> Model:
        """What is left. Lines under shared aggregate terms become one line."""
        return self._view(Retained)


def _require_separable(model: Model, line: Model, tower: Tower) -> None:
    if isinstance(model, MultiCompound) and any(treaty._has_annual_terms for treaty in tower):
        raise NoSuchLaw(
            "Aggregate terms cannot be applied to one line of a MultiCompound, as its total "
            f"depends on the other lines' counts. They can cover all the lines. {_STILL_GIVEN}"
        )
    if isinstance(model, CopulaPortfolio) and any(treaty._has_claim_terms for treaty in tower):
        cession.require_one_claim(line)
