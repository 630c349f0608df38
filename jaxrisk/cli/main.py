"""The entry point: runs a command, and turns a user's mistake into one message."""

import gc
import io
import os
import pkgutil
import shlex
import sys
import warnings
from collections.abc import Sequence

from jaxrisk.cli.console import BAD_INPUT, CLOSED_PIPE, INTERRUPTED, OK, say
from jaxrisk.cli.parser import make_parser
from jaxrisk.core.precision import enable_x64
from jaxrisk.runtime import disk
from jaxrisk.runtime.tiers import task
from jaxrisk.runtime.waiting import told_to


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command line, and return its exit code."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    if arguments is None:
        gc.freeze()  # What was imported lives on, so the collector need not search it again.
    try:
        return _run(arguments)
    except SystemExit as stop:
        return int(stop.code or OK)
    except KeyboardInterrupt:
        say("Interrupted.")
        return INTERRUPTED
    except BrokenPipeError:
        # Python would fail again when it flushes at exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return CLOSED_PIPE
    except OSError as error:
        say(f"{error.filename}: {error.strerror}." if error.filename else str(error), "error")
    except MemoryError:
        say("There is not enough memory. Try a larger --rtol, or a smaller input.", "error")
    except (ValueError, ImportError) as error:
        if os.environ.get("JAXRISK_TRACEBACK"):
            raise
        say(str(error), "error")
    return BAD_INPUT


def _run(arguments: Sequence[str] | None) -> int:
    parser = make_parser()
    options = parser.parse_args(arguments)
    if options.command is None:
        parser.print_help()
        return OK
    options.typed = shlex.join(["jaxrisk", *(sys.argv[1:] if arguments is None else arguments)])
    enable_x64()
    with warnings.catch_warnings():
        warnings.simplefilter("default", UserWarning)
        warnings.showwarning = lambda message, *_, **__: say(str(message), "warning")
        if options.quiet:
            warnings.filterwarnings("ignore", "Compiled code will not be kept")
        command = pkgutil.resolve_name(f"jaxrisk.cli.{options.run}")
        # A command is one task however often it values, and shows its own progress.
        with disk.moved_to("off" if options.no_cache else options.cache), told_to():
            # A folder that cannot be used is reported before the work, and not in its midst.
            disk.folder()
            return task(options.command)(command)(options)
