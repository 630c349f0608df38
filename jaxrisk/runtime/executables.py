"""Compiled code, kept on disk between processes."""

import hashlib
import re
from typing import Any

import jax

from jaxrisk.runtime import disk
from jaxrisk.runtime.waiting import doing

# These call into libraries or Python functions that another process has not set up.
_NOT_PORTABLE = re.compile(r"custom_call @(?!Sharding|xla\.sdy|SPMD|mhlo\.)")


def kept_executable(key: str | None, devices: Any = None) -> Any:
    """None if there is none that loads."""
    if (entry := disk.read(key and f"compiled {key}")) is None:
        return None
    try:
        from jax.experimental.serialize_executable import deserialize_and_load

        return deserialize_and_load(*entry, execution_devices=devices or jax.devices()[:1])
    except Exception:
        return None


def executable(lowered: Any, key: str | None, options: Any = None, devices: Any = None) -> Any:
    """Compile a lowered program. Without a `key`, its own text tells whether it is on disk."""
    doing("compiling")
    if disk.folder() is None or _NOT_PORTABLE.search(text := lowered.as_text()):
        return lowered.compile(options)
    if key is None:
        whole = text, lowered.in_tree, lowered.out_tree, options, devices
        key = hashlib.sha256(repr(whole).encode()).hexdigest()
        if (kept := kept_executable(key, devices)) is not None:
            return kept
    compiled = lowered.compile(options)
    try:
        from jax.experimental.serialize_executable import serialize

        entry = serialize(compiled)
    except Exception:
        return compiled
    disk.write(f"compiled {key}", entry)
    return compiled
