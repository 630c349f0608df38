"""A tower whose claims are traced, so that only the graph can tell whether the lattice holds it."""

import jax
import jax.numpy as jnp

from jaxrisk.core.model import Model
from jaxrisk.engine.checks import Checks
from jaxrisk.engine.estimate import Estimate
from jaxrisk.engine.method import Method, Support
from jaxrisk.engine.several import follow
from jaxrisk.engine.task import Task, is_concrete
from jaxrisk.methods.company.method import WholeCompany
from jaxrisk.methods.lattice.method import MoneyLattice
from jaxrisk.models.reinsurance.layered_line import LayeredLine


def _towers(model: Model) -> list[LayeredLine]:
    return [part for part in model._walk() if isinstance(part, LayeredLine)]


class LatticeOrCompany(Method[tuple[()]]):
    name = "lattice or company"

    def supports(self, task: Task) -> Support:
        unknown = not is_concrete(task.model) and _towers(task.model)
        return Support.YES if unknown else Support.NO

    def first_plan(self, task: Task) -> tuple[()]:
        return ()

    def attempt(self, task: Task, plan: tuple[()]) -> Checks:
        def by(method: Method) -> Estimate:
            # What a branch works out must not be kept for the other.
            own = task.but()
            found = follow(method, own, method.first_plan(own))
            return found._replace(floor=jnp.broadcast_to(found.floor, found.parts.shape))

        fits = jnp.array([tower._fits() for tower in _towers(task.model)]).all()
        return Checks(jax.lax.cond(fits, lambda: by(MoneyLattice()), lambda: by(WholeCompany())))
