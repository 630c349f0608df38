"""Compiled code, kept between runs."""

import argparse
import os
import tempfile
import warnings
from pathlib import Path

import jax
import platformdirs

from jaxrisk.cli.console import say


def cache_folder(options: argparse.Namespace) -> Path | None:
    chosen = options.cache or os.environ.get("JAXRISK_CACHE")
    if options.no_cache or (chosen or "").casefold() in ("off", "0", "false", "no"):
        return None
    return Path(chosen).expanduser() if chosen else platformdirs.user_cache_path("jaxrisk", False)


def use_cache(options: argparse.Namespace) -> None:
    """A cache that cannot be used costs time and nothing else."""
    folder = cache_folder(options)
    if folder is not None:
        try:
            # The cache holds machine code, so other users must not be able to write to it.
            folder.mkdir(mode=0o700, parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=folder).close()
        except OSError as error:
            if not options.quiet:
                say(f"Compiled code will not be kept, as {folder}: {error.strerror}.", "note")
            folder = None
    jax.config.update("jax_compilation_cache_dir", folder and str(folder))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    # JAX compiles afresh when an entry is damaged or the disk is full.
    warnings.filterwarnings("ignore", "Error (reading|writing) persistent compilation cache")
