"""Checks that the tests of all claim sizes share."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(12)


def _piece_mass(piece, x, first, last):
    """The mass up to each `x` that lies between two distances from the anchor."""
    ends = [
        piece.direction * (end - piece.anchor) for end in (piece.low, jnp.minimum(x, piece.high))
    ]
    start, stop = ends[:: piece.direction]
    start = jnp.maximum(jnp.broadcast_to(start, x.shape), first)
    growth = jnp.log(jnp.maximum(jnp.minimum(stop, last) / start, 1.0))[:, None]
    steps = (np.arange(200)[:, None] + (_NODES + 1) / 2).ravel() / 200
    distance = start[:, None] * jnp.exp(growth * steps)
    density = jnp.exp(piece.log_density(piece.anchor + piece.direction * distance))
    return jnp.where(growth > 0, density * distance * growth, 0.0) @ np.tile(_WEIGHTS, 200) / 400


@jax.jit
def piece_report(law, x):
    """The cdf at `x` from pieces and atoms; the mass outside their ranges, and within typical."""
    cdf, outside, inner, total = law._cdf(jnp.zeros(())), 0.0, 0.0, 0.0
    for piece in law._pieces():
        near, typical, far = piece.near, piece.typical, piece.far
        firsts = jnp.concatenate(
            [jnp.full(x.shape, near), jnp.array([near / 1e3, far, near, near])]
        )
        lasts = jnp.concatenate(
            [jnp.full(x.shape, far), jnp.array([near * 0.999, far * 1e3, typical, far])]
        )
        masses = _piece_mass(piece, jnp.append(x, jnp.full(4, jnp.inf)), firsts, lasts)
        # Floats cannot resolve what is within a rounding error of an anchor above zero.
        outside += masses[-3] + jnp.where(near > 2e-16 * abs(piece.anchor), masses[-4], 0.0)
        cdf, inner, total = cdf + masses[:-4], inner + masses[-2], total + masses[-1]
        if piece.lump is not None:
            cdf += jnp.where((piece.lump[0] > 0) & (piece.lump[0] <= x), piece.lump[1], 0.0)
    if (atoms := law._atoms(1024)) is not None:
        cdf += ((atoms[0] > 0) & (atoms[0] <= x[:, None])) @ atoms[1]
    return cdf, outside, inner / jnp.maximum(total, 1e-300)


def assert_pieces_match(report, cdf):
    found, outside, within_typical = report
    np.testing.assert_allclose(found, cdf, rtol=1e-8, atol=1e-14)
    assert outside < 2e-17
    assert 0.1 < within_typical <= 1 + 1e-9


def assert_gradients(function, law):
    """Reverse-mode slopes and curvatures of a random sum of the values match differences."""
    start, rebuild = ravel_pytree(law)
    start, rng = np.asarray(start), np.random.default_rng(0)
    direction = np.where(np.isfinite(start), start, 0.0) * rng.uniform(0.5, 1, start.size)

    @jax.jit
    def derivatives(point):
        def total(point):
            values = function(rebuild(point))
            return jnp.where(jnp.isinf(values), 0.0, values) @ np.linspace(1, 2, values.size)

        return jax.jvp(jax.value_and_grad(total), (point,), (direction,))

    (_, gradient), (_, curvature) = derivatives(start)
    assert np.isfinite(gradient).all()
    assert np.isfinite(curvature).all()
    (up, _), (down, _) = (derivatives(start + step * direction) for step in (1e-6, -1e-6))
    np.testing.assert_allclose(gradient @ direction, (up[0] - down[0]) / 2e-6, rtol=1e-6)
    differences = (up[1] - down[1]) / 2e-6
    np.testing.assert_allclose(curvature, differences, rtol=1e-5, atol=1e-7 * abs(gradient).max())
