"""A program under `grad`, `jvp` and `vmap` without `jit`, against the plain function."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxrisk.runtime.program import program

pytestmark = pytest.mark.newest


def plain(x, y, power):
    held = jax.lax.stop_gradient(y)
    return {"sum": jnp.sum(jnp.sin(x * y) ** power), "held": held * 2, "place": x.argmax()}


routine = program(plain, static_argnums=2)
X, Y = np.array([0.3, 1.1, -0.4]), np.float64(0.7)
USES = {
    "grad": lambda f: jax.grad(lambda x, y: f(x, y, 3)["sum"], (0, 1))(X, Y),
    "one input": lambda f: jax.grad(lambda y: f(X, y, 3)["sum"] + f(X, y, 2)["held"])(Y),
    "jvp": lambda f: jax.jvp(lambda x: f(x, Y, 3)["sum"], (X,), (X,)),
    "hessian": lambda f: jax.hessian(lambda x: f(x, Y, 3)["sum"])(X),
    "twice reversed": lambda f: jax.jacrev(jax.grad(lambda x: f(x, Y, 3)["sum"]))(X),
    "vmap": lambda f: jax.vmap(lambda y: f(X, y, 2))(X),
    "vmap of grad": lambda f: jax.vmap(jax.grad(lambda y: f(X, y, 2)["sum"]))(X),
    "grad of vmap": lambda f: jax.grad(lambda x: jax.vmap(lambda y: f(x, y, 2)["sum"])(x)[1])(X),
    "jit of a pull-back": lambda f: jax.jit(jax.vjp(lambda x: f(x, Y, 3)["sum"], X)[1])(1.0),
    "grad of jit": lambda f: jax.grad(jax.jit(lambda x: f(x, Y, 3)["sum"]))(X),
}


@pytest.mark.parametrize("name", USES)
def test_transformations_agree(name):
    found, wanted = (jax.tree.leaves(USES[name](f)) for f in (routine, plain))
    for ours, theirs in zip(found, wanted, strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-13, strict=True)
