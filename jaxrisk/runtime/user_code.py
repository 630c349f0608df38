"""A digest of everything that a user's classes and functions can read.

JAX keeps a trace by its function's identity, so a changed global, closure or method would go
unseen. Here they are followed, and their values digested as `pickle` would write them. Code that
can reach anything else, such as a file or the clock, has no digest, and must be traced again.
"""

import dis
import functools
import hashlib
import pickle
import sys
import types
from collections.abc import Iterator, Sequence
from typing import Any

import jax
import numpy as np
from jax.core import Tracer

# What these packages' functions return depends on their arguments alone, but for `_IMPURE`.
_PURE = {"jaxrisk", "jax", "jaxlib", "equinox", "ml_dtypes", "numpy", "scipy", "builtins"}
_PURE |= {"math", "cmath", "operator", "_operator", "functools", "_functools", "itertools"}
_PURE |= {"abc", "collections", "copyreg", "dataclasses", "enum", "types", "typing", "warnings"}
_PURE |= {"_warnings", "pandas"}
_IMPURE = {"open", "input", "eval", "exec", "globals", "__import__", "random", "rvs", "load"}
_IMPURE |= {"loadtxt", "genfromtxt", "fromfile", "loadmat", "memmap"}
# With these, code can read any attribute of a module.
_BY_NAME = {"getattr", "vars", "__dict__", "attrgetter"}
# Bookkeeping of Python and of the libraries that build classes.
_NOT_BEHAVIOUR = {"__dict__", "__weakref__", "__doc__", "__annotations__", "__slotnames__"}
_NOT_BEHAVIOUR |= {"__dataclass_fields__", "__dataclass_params__", "_abc_impl", "__repr__"}
_NOT_BEHAVIOUR |= {"__annotate_func__", "__annotations_cache__"}


class _Unknown(Exception):
    """The code can read something that cannot be digested."""


def _is_pure(module: Any) -> bool:
    return isinstance(module, str) and module.partition(".")[0] in _PURE


def is_importable(thing: Any) -> bool:
    """Whether its name leads back to it. A class made by `exec` claims to be in `builtins`."""
    found: Any = sys.modules.get(getattr(thing, "__module__", None) or "")
    for name in getattr(thing, "__qualname__", "").split("."):
        found = getattr(found, name, None)
    return found is thing


def _is_library_class(kind: type) -> bool:
    made_in_python = kind.__flags__ & (1 << 9) and kind.__module__ == "builtins"
    return _is_pure(kind.__module__) and (not made_in_python or is_importable(kind))


def _codes_within(code: types.CodeType) -> Iterator[types.CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _codes_within(constant)


@functools.lru_cache(4096)
def _names_in(code: types.CodeType) -> tuple[list[str], list[str], set[str]]:
    """The globals that it reads, the modules that it imports, and the attributes that it names."""
    steps = [step for inner in _codes_within(code) for step in dis.get_instructions(inner)]
    read = {step.argval for step in steps if step.opname in ("LOAD_GLOBAL", "LOAD_NAME")}
    imported = {step.argval for step in steps if step.opname == "IMPORT_NAME"}
    return sorted(read), sorted(imported), {n for c in _codes_within(code) for n in c.co_names}


class _Digester(pickle.Pickler):
    def __init__(self) -> None:
        self.hash = hashlib.sha256()
        sink: Any = types.SimpleNamespace(write=self.hash.update)
        super().__init__(sink, protocol=5)
        self.places: dict[int, int] = {}
        self.queue: list[Any] = []
        self.modules: list[types.ModuleType] = []
        self.attributes: set[str] = set()

    def digest(self, roots: Sequence[Any]) -> bytes:
        self.dump(list(roots))
        done, read = 0, set()
        while True:
            while done < len(self.queue):
                self.dump(self._contents(self.queue[done]))
                done += 1
            every = bool(self.attributes & _BY_NAME)
            due = [
                (module, name)
                for module in self.modules
                for name in list(vars(module))
                if name in self.attributes or (every and not name.startswith("__"))
                if (module, name) not in read
            ]
            if not due:
                return self.hash.digest()
            read.update(due)
            self.dump([(name, vars(module)[name]) for module, name in due])

    def reducer_override(self, obj: Any) -> Any:
        if obj is tuple:
            return NotImplemented
        found = self._stand_in(obj)
        return NotImplemented if found is None else (tuple, (found,))

    def _stand_in(self, obj: Any) -> tuple[Any, ...] | None:
        """What is digested in an object's place. None leaves it to `pickle`."""
        if isinstance(obj, Tracer | np.random.Generator | np.random.RandomState):
            raise _Unknown
        if isinstance(obj, type) and _is_library_class(obj):
            return obj.__module__, obj.__qualname__
        if isinstance(obj, type | types.FunctionType | types.ModuleType):
            if id(obj) not in self.places:
                self.places[id(obj)] = len(self.queue)
                self.queue.append(obj)
            return (self.places[id(obj)],)
        if isinstance(obj, types.BuiltinFunctionType):
            if not isinstance(obj.__self__, types.ModuleType | None):
                return obj.__name__, obj.__self__
            if not _is_pure(obj.__module__) or obj.__name__ in _IMPURE:
                raise _Unknown
            return obj.__module__, obj.__name__
        if isinstance(obj, types.CodeType):
            return obj.co_code, obj.co_consts, obj.co_names, obj.co_varnames
        if isinstance(obj, types.MethodType):
            return obj.__func__, obj.__self__
        if isinstance(obj, staticmethod | classmethod):
            return type(obj), obj.__func__
        if isinstance(obj, property):
            return (obj.fget,)
        if isinstance(obj, functools.cached_property):
            return (obj.func,)
        if isinstance(obj, types.MappingProxyType):
            return (dict(obj),)
        if isinstance(obj, jax.Array):
            is_key = jax.numpy.issubdtype(obj.dtype, jax.dtypes.prng_key)
            return (jax.device_get(jax.random.key_data(obj) if is_key else obj),)
        if callable(obj) and "__wrapped__" in (own := getattr(obj, "__dict__", {})):
            # Such as `jit`, `custom_jvp` and `lru_cache`, which pickle by name or not at all.
            settings = {name: x for name, x in own.items() if not name.startswith("_")}
            return type(obj).__qualname__, own["__wrapped__"], settings
        if type(obj).__name__ == "_wrap_method":
            return (obj.method,)
        return None

    def _contents(self, obj: Any) -> Any:
        if isinstance(obj, type):
            own = {name: x for name, x in vars(obj).items() if name not in _NOT_BEHAVIOUR}
            return obj.__qualname__, obj.__bases__, own
        if isinstance(obj, types.ModuleType):
            self.modules += [] if _is_pure(obj.__name__) else [obj]
            return obj.__name__
        held = [_held(cell) for cell in obj.__closure__ or ()]
        given = obj.__defaults__, obj.__kwdefaults__
        if _is_pure(home := obj.__globals__.get("__name__")):
            if obj.__name__ in _IMPURE or obj.__name__.startswith("read_"):
                raise _Unknown
            made_for_user = "<locals>" in obj.__code__.co_qualname and not is_importable(obj)
            return home, obj.__qualname__, (held, given) if made_for_user else ()
        read, imported, attributes = _names_in(obj.__code__)
        self.attributes |= attributes
        scope = obj.__globals__
        values = [scope[name] if name in scope else obj.__builtins__.get(name) for name in read]
        if not all(name in sys.modules for name in imported):
            raise _Unknown
        values += [sys.modules[name] for name in imported]
        libraries = (x for x in (*values, *held) if isinstance(x, types.ModuleType))
        if any(_is_pure(x.__name__) and _offers_input(x, attributes) for x in libraries):
            raise _Unknown
        return obj.__code__, values, held, given, vars(obj)


def _held(cell: types.CellType) -> Any:
    try:
        return cell.cell_contents
    except ValueError:
        return None


def _offers_input(library: types.ModuleType, attributes: set[str]) -> bool:
    """Whether code that names these attributes may read a file or draw a number through it."""
    named = {name for name in attributes if name in _IMPURE or name.startswith("read_")}
    return bool(named - {"random"} if library.__name__ == "jax" else named & vars(library).keys())


def digest_of(roots: Sequence[Any]) -> bytes | None:
    """It changes whenever what these objects compute may have. None if that cannot be told."""
    try:
        return _Digester().digest(roots)
    except Exception:
        return None
