"""The one global setting that jaxrisk needs."""

import jax


def enable_x64() -> None:
    """Turn on JAX's 64-bit floats. Call it once, before building a model.

    It is a global setting of JAX, so jaxrisk does not make it on import. Tail probabilities need
    those digits, and building a model without them raises a `RuntimeError`.

    Example:
        >>> rk.enable_x64()
    """
    jax.config.update("jax_enable_x64", True)


def require_x64() -> None:
    if not jax.config.read("jax_enable_x64"):
        raise RuntimeError(
            "jaxrisk needs 64-bit floats, which JAX leaves off by default. "
            "Call rk.enable_x64() before building a model."
        )
