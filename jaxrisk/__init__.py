"""Capital, its allocation and its sensitivities for books of dependent risks."""

from jaxrisk.core.precision import enable_x64

__all__ = ["enable_x64"]
