"""Which of a traced program's outputs have a derivative in which of its inputs."""

from typing import Any

from jax.extend.core import Literal


def dependencies(closed: Any, known: dict[Any, list[int]] | None = None) -> list[int]:
    """For each output, a bit for each input. Other operations than calls pass on all theirs."""
    known, jaxpr = {} if known is None else known, closed.jaxpr
    if jaxpr in known:
        return known[jaxpr]
    found = {var: 1 << place for place, var in enumerate(jaxpr.invars)}

    def read(var: Any) -> int:
        return 0 if type(var) is Literal else found.get(var, 0)

    for equation in jaxpr.eqns:
        inputs, name = [read(var) for var in equation.invars], equation.primitive.name
        if name == "stop_gradient" or not any(inputs):
            continue
        inner = dependencies(equation.params["jaxpr"], known) if name == "jit" else None
        for place, var in enumerate(equation.outvars):
            if getattr(var.aval.dtype, "kind", "") in ("f", "c"):
                passed, bits = inner[place] if inner else -1, 0
                for index, own in enumerate(inputs):
                    bits |= own if passed >> index & 1 else 0
                found[var] = bits
    known[jaxpr] = [read(var) for var in jaxpr.outvars]
    return known[jaxpr]
