"""Choosing the devices, and sizing work to them."""

import collections
import contextlib
import os
from collections.abc import Sequence
from typing import Any

import jax

Devices = tuple[Any, ...]

# Lattice points in flight at once. A CPU is quickest within its cache, and a GPU when it is full.
_CPU_POINTS, _ACCELERATOR_POINTS = 1 << 17, 1 << 24
_CPU_BYTES, _ACCELERATOR_BYTES = 1 << 28, 1 << 30
_NVIDIA = (
    " An NVIDIA GPU needs Linux and one of jaxrisk's extras: 'cuda' (driver 580, compute capability"
    " 7.5 or more), or 'cuda12' (driver 525, and older cards such as the V100 and P100)."
)


def choose_devices(wanted: Any) -> Devices:
    """All local devices of the default or the named platform, or else the ones given."""
    if wanted is None:
        wanted = jax.config.jax_default_device  # pyright: ignore[reportAttributeAccessIssue]
    if wanted is None or isinstance(wanted, str):
        try:
            return tuple(jax.local_devices(backend=wanted and wanted.lower()))
        except (RuntimeError, AssertionError) as error:
            raise ValueError(_missing(wanted, error)) from None
    devices = tuple(wanted) if isinstance(wanted, list | tuple) else (wanted,)
    if not devices or not all(isinstance(device, jax.Device) for device in devices):
        raise ValueError(
            "devices must be a platform such as 'cpu' or 'cuda', or some of jax.local_devices(), "
            f"but is {wanted!r:.80}."
        )
    if len(set(devices)) < len(devices) or len({device.platform for device in devices}) > 1:
        raise ValueError(f"devices must be distinct and of one platform, but are {devices}.")
    return devices


def _missing(wanted: str | None, error: Exception) -> str:
    text = f"JAX has no {repr(wanted) if wanted else 'usable'} device here"
    # If JAX_PLATFORMS names a platform that is broken, there is no other to list.
    with contextlib.suppress(RuntimeError, AssertionError):
        text += f", only {describe_devices(jax.local_devices())}"
    # JAX fails an assertion, with no words, if it skips the only platform for want of a card.
    reason = " ".join(str(error).split()).rstrip(".") or "no platform started"
    text += f". Its reason: {reason}."
    if platforms := jax.config.jax_platforms:  # pyright: ignore[reportAttributeAccessIssue]
        text += f" JAX_PLATFORMS limits it to {platforms!r}."
    return text + _NVIDIA * ((wanted or platforms or "").lower() in ("cuda", "gpu"))


def describe_devices(devices: Sequence[Any]) -> str:
    """Such as "4 x cpu" or "2 x gpu (NVIDIA H100)"."""
    kinds = collections.Counter(
        d.platform if d.device_kind == d.platform else f"{d.platform} ({d.device_kind})"
        for d in devices
    )
    return ", ".join(f"{count} x {kind}" for kind, count in kinds.items())


def is_cpu(devices: Devices) -> bool:
    return devices[0].platform == "cpu"


def thread_count(devices: Devices) -> int:
    """XLA runs a small kernel on one core, so threads fill the rest. Two keep a GPU fed.

    One spare thread covers the time that the others spend in Python.
    """
    if not is_cpu(devices):
        return 2
    affinity = getattr(os, "sched_getaffinity", None)
    cores = len(affinity(0)) if affinity else os.cpu_count() or 1
    return -(-cores // len(devices)) + 1


def points_in_flight(devices: Devices) -> int:
    return _CPU_POINTS if is_cpu(devices) else _ACCELERATOR_POINTS


def memory_budget(devices: Devices) -> int:
    """The working memory that one call may take on one device."""
    if is_cpu(devices):
        return _CPU_BYTES
    limits = [(device.memory_stats() or {}).get("bytes_limit") for device in devices]
    return min(limit // 4 if limit else _ACCELERATOR_BYTES for limit in limits)
