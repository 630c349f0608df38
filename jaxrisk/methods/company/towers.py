"""A tower whose claims are traced, so that only the graph can tell whether the lattice holds it."""

import jax
import jax.numpy as jnp

from jaxrisk.core.model import Model
from jaxrisk.core.parameters import is_traced
from jaxrisk.engine.checks import Checks
from jaxrisk.engine.estimate import Estimate
from jaxrisk.engine.method import Method, Support
from jaxrisk.engine.several import follow
from jaxrisk.engine.task import Task
from jaxrisk.methods.company.method import WholeCompany
from jaxrisk.methods.lattice.method import MoneyLattice
from jaxrisk.models.reinsurance.layered_line import LayeredLine
from jaxrisk.runtime.hints import in_any_member


def _towers(model: Model) -> list[LayeredLine]:
    return [part for part in model._walk() if isinstance(part, LayeredLine)]


class LatticeOrCompany(Method[tuple[()]]):
    name = "lattice or company"

    def supports(self, task: Task) -> Support:
        # A batch fixes its lattice, and values alone any row that outgrows it.
        unknown = task.lattice is None and not task.refines and is_traced(_towers(task.model))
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
        ways = (lambda: by(WholeCompany())), (lambda: by(MoneyLattice()))
        return Checks(jax.lax.cond(in_any_member(~fits), *ways))
