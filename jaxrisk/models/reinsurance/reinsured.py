"""A model under treaties, seen gross, ceded and net."""

from collections import Counter
from collections.abc import Iterator, Mapping
from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from jaxrisk.core.model import Model, with_remarks_of
from jaxrisk.core.origin import with_origin
from jaxrisk.core.parameters import Checked, Condition, is_traced
from jaxrisk.distributions.sizes.discrete import Constant
from jaxrisk.distributions.terms.tower import MAX_LAYERS, layers_apart
from jaxrisk.models.copula_portfolio import CopulaPortfolio
from jaxrisk.models.multiples import without_multiples
from jaxrisk.models.portfolio import Portfolio
from jaxrisk.models.reinsurance import cession, premiums
from jaxrisk.models.reinsurance.inuring import Covers, earlier_covers, require_net_of
from jaxrisk.models.reinsurance.layers import Tower
from jaxrisk.models.reinsurance.simulated import (
    CededByLayer,
    Merged,
    SimulatedView,
    WithInuringPremiums,
)
from jaxrisk.models.reinsurance.treaty import Side, Treaty
from jaxrisk.models.reinsurance.views import (
    by_line,
    layer_rows,
    placed_treaties,
    sees_only_totals,
    under,
)
from jaxrisk.models.shifted import Shifted


def _as_treaties(given: Any) -> Any:
    if isinstance(given, Mapping):
        return {str(name): _as_treaties(tower) for name, tower in given.items()}
    return tuple(given) if isinstance(given, list) else given


class Reinsured(Checked):
    """A model under treaties. Its `gross`, `ceded`, `net` and `result` are ordinary models.

    For a treaty that inures to another, reinsure the first cover's `net`. The later cover's
    `result` then has the premiums of both.

    Args:
        model: One line, a book, a table, or another cover's `net`.
        treaties: A `Treaty` on the whole model, a list of them whose layers do not overlap, or a
            dict of either by line.
        keep_lines: A stop loss makes one line of those that it covers. With this they stay apart,
            and share each year's recovery in proportion to their losses in that year.

    Example:
        >>> line = rk.Compound(rk.Poisson(2), rk.Constant(50))
        >>> cover = rk.Reinsured(line, rk.Treaty(attachment=30, limit=100))
        >>> print(f"{cover.gross.mean():.1f} {cover.ceded.mean():.1f} {cover.net.mean():.1f}")
        100.0 40.0 60.0
    """

    model: Model
    treaties: Any
    keep_lines: bool = eqx.field(static=True, default=False)
    _earlier: Covers | None = eqx.field(default=None, repr=False)

    _takes_signed: ClassVar[bool] = True

    def __init__(self, model: Model, treaties: Any, *, keep_lines: bool = False) -> None:
        if keep_lines not in (True, False):
            raise ValueError(
                f"Reinsured: keep_lines must be True or False, not {keep_lines!r:.80}."
            )
        self.model, self.treaties, self.keep_lines = model, _as_treaties(treaties), bool(keep_lines)
        # A view knows its cover only until it is copied, as it is on its way into `jit`.
        self._earlier = earlier_covers(model)

    @property
    def _plain(self) -> Model:
        return without_multiples(self.model)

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
            if len({treaty.per_event for treaty in tower}) > 1:
                raise ValueError(
                    "Reinsured: a tower is all per event or all per claim. For a cover by event on "
                    "what the others leave, write Reinsured(Reinsured(model, a).net, b)."
                )
        if isinstance(self.treaties, dict):
            lines = cession.named_lines(self._plain)
            if unknown := [name for name in self.treaties if name not in lines]:
                raise ValueError(
                    f"Reinsured: no line is named {unknown[0]!r}. "
                    f"The names are {', '.join(list(lines)[:20])}."
                )
        labels = Counter(label for label, _, _ in self._each())
        if twice := [label for label, count in labels.items() if count > 1]:
            raise ValueError(f"Reinsured: two treaties are named {twice[0]!r}.")

    def _children(self) -> Iterator[tuple[str, Checked]]:
        yield "model", self.model
        for label, _, treaty in self._each():
            yield label, treaty

    def _conditions(self) -> Iterator[Condition]:
        for name, tower in self._towers().items():
            covered = self._plain if name is None else cession.named_lines(self._plain)[name]
            cuts = any(treaty._has_claim_terms for treaty in tower)
            if cuts and (floor := covered._floor()) is not None:
                yield Condition(
                    floor >= 0,
                    lambda: (
                        "per-claim terms cover losses, but these lines may be below zero. Name the "
                        "lines that they cover in a dict."
                    ),
                )
            attachments, limits, _ = layer_rows(tower, sees_only_totals(tower))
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
        for line in [None] if None in towers else cession.named_lines(self._plain):
            for index, treaty in enumerate(tower := towers.get(line, ())):
                place = f"[{index}]" if len(tower) > 1 else ""
                yield treaty.name or f"{'treaty' if line is None else line}{place}", line, treaty

    def _claims_ceded_to(self, line: str | None, treaty: Treaty) -> Model:
        """A model whose total one treaty pays, or to which its aggregate terms apply."""
        if treaty._has_annual_terms:
            treaty = Treaty(
                attachment=treaty.attachment, limit=treaty.limit, per_event=treaty.per_event
            )
        if line is not None and not isinstance(self._plain, Portfolio | CopulaPortfolio):
            return by_line(self._plain, {line: (treaty,)}, "ceded")
        model = self._plain if line is None else cession.named_lines(self._plain)[line]
        is_whole = not treaty._has_claim_terms and not is_traced(treaty) and treaty.share == 1
        return model if is_whole else under(model, (treaty,), "ceded")

    def _view(self, side: Side) -> Model:
        model, towers = self._plain, self._towers()
        if None in towers:
            return with_remarks_of(model, under(model, towers[None], side, self.keep_lines))
        return with_remarks_of(model, by_line(model, towers, side, self.keep_lines))

    def _drawn_view(self, model: Model, side: Side) -> SimulatedView:
        tower, lines = placed_treaties(model, self._towers())
        return SimulatedView(model, tower, side, lines)

    def _inuring(self) -> Covers:
        return earlier_covers(self.model) or self._earlier or {}

    def _fixed_costs(self) -> dict[str | None, Any]:
        """What each line's treaties cost in a year with no recovery, the earlier ones included."""
        costs = [
            (name, premiums.fixed_cost(treaty))
            for _, name, treaty in self._each()
            if treaty.premium is not None
        ]
        for holder, covers in self._inuring().items():
            costs += [
                (holder or name, x) for own in covers for name, x in own._fixed_costs().items()
            ]
        return {name: sum(x for own, x in costs if own == name) for name, _ in costs}

    def _earlier_premiums_vary(self) -> bool:
        return any(
            own._earlier_premiums_vary() or any(premiums.vary(x) for *_, x in own._each())
            for covers in self._inuring().values()
            for own in covers
        )

    def _earlier_cover(self) -> "Reinsured":
        """The one cover of which the model is the net."""
        covers = {name: own[0] for name, own in self._inuring().items()}
        if isinstance(self.model, Portfolio) and "" not in covers:
            whole = {name: x for name, x in covers.items() if not isinstance(x.treaties, dict)}
            members = cession.named_lines(self.model)
            gross = [whole[name].model if name in whole else x for name, x in members.items()]
            treaties = {name: x.treaties for name, x in whole.items()}
            if len(whole) == len(covers):
                covers = {"": Reinsured(cession.with_lines(self.model, gross), treaties)}
        require_net_of(self.model, cover := next(iter(covers.values())))
        return cover

    def _from_first_gross(self, side: Side) -> Model:
        """This side, drawn through each earlier cover whose premium varies."""
        model = self._plain
        if self._earlier_premiums_vary():
            model = self._earlier_cover()._from_first_gross("net")
        view, towers = self._drawn_view(model, side), self._towers()
        merges = None in towers and sees_only_totals(towers[None], side) and not self.keep_lines
        return Merged(view) if merges and view._line_count > 1 else view

    @property
    def gross(self) -> Model:
        """The model as it was given."""
        return self.model

    @property
    def ceded(self) -> Model:
        """What the treaties pay. The lines under one shared treaty's aggregate terms become one."""
        return with_origin(self._view("ceded"), self, "ceded")

    @property
    def ceded_by_layer(self) -> Model:
        """What the treaties pay, with a line for each treaty. It is always sampled."""
        labels = tuple(label for label, *_ in self._each())
        view = CededByLayer(self._drawn_view(self._plain, "ceded"), labels)
        return with_origin(view, self, "ceded_by_layer")

    @property
    def net(self) -> Model:
        """What is left, before any premium. The lines under a shared stop loss become one."""
        return with_origin(self._view("net"), self, "net")

    @property
    def result(self) -> Model:
        """The year's whole cost: the net loss, plus every premium, less every commission.

        The fixed premium of a treaty that several lines share is a line of its own, `premium`.
        """
        if self._earlier_premiums_vary():
            view = WithInuringPremiums(self._from_first_gross("result"))
        else:
            view = self._view("result")
        costs, names = self._fixed_costs(), view.names if view._line_count > 1 else ()
        own = {name: cost for name, cost in costs.items() if name in names or not names}
        if own:
            shifts = [own.get(name, 0.0) for name in names] if names else sum(own.values())
            view = Shifted(view, (jnp if is_traced(shifts) else np).asarray(shifts))
        if shared := [cost for name, cost in costs.items() if name not in own]:
            view = Portfolio([view, Portfolio({"premium": Constant(sum(shared))})])
        return with_origin(view, self, "result")
