"""`jaxrisk check`."""

import argparse
import contextlib
import importlib.metadata
import math
import platform
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxrisk.batch.devices import Devices, choose_devices, describe_devices, is_cpu
from jaxrisk.batch.value import value_batch
from jaxrisk.cli.checking.answers import LEVEL
from jaxrisk.cli.checking.references import REFERENCES, Reference, batch_answer, batch_model
from jaxrisk.cli.console import NOT_OK, OK, say, working
from jaxrisk.cli.output import check_result_files, deliver
from jaxrisk.core.version import VERSION
from jaxrisk.files.spelling import listed
from jaxrisk.report.sheets import Column, Sheet, rough
from jaxrisk.risk.allocate import allocate
from jaxrisk.risk.measures.tail import TVaR

_BATCH, _BATCH_RTOL, _ROWS_COMPARED = "batch", 1e-4, 8
_CPU_ROWS, _ACCELERATOR_ROWS = 1024, 1 << 15
# `error` does not cover gradients, which converge more slowly than values.
_GRADIENT_ALLOWANCE = 30
_PACKAGES = ["jax", "jaxlib", "jax-cuda12-plugin", "jax-cuda13-plugin", "numpy", "scipy", "equinox"]


class Finding(NamedTuple):
    """The errors are relative, against the independent answer. `rate` is in scenarios a second."""

    rtol: float
    error: float
    gradient_error: float
    said_ok: bool
    rate: float | None = None

    @property
    def ok(self) -> bool:
        close = self.error <= self.rtol and self.gradient_error <= _GRADIENT_ALLOWANCE * self.rtol
        return self.said_ok and close


def _errors(answer: Callable[[float], Any], x: Any, by_line: Any, slope: Any) -> list[float]:
    step = 1e-5 * x
    wanted = (answer(x + step).sum() - answer(x - step).sum()) / (2 * step)
    error = np.max(np.abs(np.asarray(by_line) / answer(x) - 1))
    return [float(error), float(abs(float(slope) / wanted - 1))]


def _check_model(reference: Reference, device: Any) -> Finding:
    def total(x: Any) -> tuple[Any, Any]:
        capital = allocate(reference.build(x), TVaR(LEVEL), rtol=reference.rtol)
        return capital.total, (capital.by_line, capital.ok)

    # Unless a device is chosen, first calls are run on the host with NumPy.
    is_host = device.platform == "cpu" and device == jax.devices()[0]
    with contextlib.nullcontext() if is_host else jax.default_device(device):
        slope, (by_line, ok) = jax.grad(total, has_aux=True)(reference.at)
    if slope.devices() != {device}:
        raise RuntimeError(f"it ran on {describe_devices(list(slope.devices()))}")
    error, gradient_error = _errors(reference.answer, reference.at, by_line, slope)
    return Finding(reference.rtol, error, gradient_error, bool(ok))


def _check_batch(devices: Devices) -> Finding:
    rates = np.linspace(4, 12, _CPU_ROWS if is_cpu(devices) else _ACCELERATOR_ROWS * len(devices))

    def run() -> Any:
        options = {"rtol": _BATCH_RTOL, "gradients": True, "devices": devices, "progress": False}
        return value_batch(batch_model, {"rate": rates}, TVaR(LEVEL), **options)

    run()  # The first run compiles.
    began = time.perf_counter()
    result = run()
    rate = len(rates) / (time.perf_counter() - began)
    errors = [
        _errors(batch_answer, rates[row], result.by_line[row], result.gradients["rate"][row])
        for row in np.linspace(0, len(rates) - 1, _ROWS_COMPARED).astype(int)
    ]
    error, gradient_error = np.max(errors, axis=0).tolist()
    return Finding(_BATCH_RTOL, error, gradient_error, bool(result.ok.all()), rate)


def _check(name: str, devices: Devices) -> tuple[Finding, float]:
    began = time.perf_counter()
    try:
        found = (
            _check_batch(devices) if name == _BATCH else _check_model(REFERENCES[name], devices[0])
        )
    except Exception as error:  # A device may fail in any way, and the other models still tell.
        say(f"{name} failed: {type(error).__name__}: {error!s:.600}", "warning")
        found = Finding(math.nan, math.nan, math.nan, False)
    return found, time.perf_counter() - began


def _names(wanted: list[str] | None) -> list[str]:
    names = [*REFERENCES, _BATCH]
    for word in wanted or ():
        if not any(word.casefold() in name.casefold() for name in names):
            raise ValueError(f"no model's name has {word!r:.80}. They are {', '.join(names)}.")
    return [x for x in names if any(word.casefold() in x.casefold() for word in wanted or [""])]


def _devices(name: str | None) -> Devices:
    kind, colon, place = (name or "").partition(":")
    devices = choose_devices(kind or None)
    if colon and not (place.isdecimal() and int(place) < len(devices)):
        raise ValueError(f"there is no {name!r:.80}. The numbers run from 0 to {len(devices) - 1}.")
    return (devices[int(place)],) if colon else devices


def _versions(devices: Devices) -> dict[str, str]:
    versions = {"jaxrisk": VERSION, "python": platform.python_version()}
    for name in _PACKAGES:
        with contextlib.suppress(importlib.metadata.PackageNotFoundError):
            versions[name] = importlib.metadata.version(name)
    runtime = " ".join(devices[0].client.platform_version.split())
    return versions if is_cpu(devices) else versions | {"runtime": runtime}


def run_check(options: argparse.Namespace) -> int:
    check_result_files(options)
    names, devices, results = _names(options.only), _devices(options.device), []
    with working(options, "Checking") as step:
        for name in names:
            step(f"{name} ({len(results) + 1} of {len(names)})")
            results.append(_check(name, devices))
    findings, seconds = zip(*results, strict=True)
    columns = [
        Column("model", names),
        Column("rtol", [found.rtol for found in findings], "{:.0e}".format),
        Column("error", [found.error for found in findings], rough),
        Column("gradient_error", [found.gradient_error for found in findings], rough),
        Column("seconds", seconds, "{:.1f}".format),
        Column("scenarios_a_second", [found.rate for found in findings], "{:,.0f}".format),
        Column("ok", [found.ok for found in findings], lambda good: "ok" if good else "NOT ok"),
    ]
    failed = [name for name, found in zip(names, findings, strict=True) if not found.ok]
    device, versions = describe_devices(devices), _versions(devices)
    title = f"TVaR at {LEVEL} and its gradient, against independent answers, on {device}\n"
    title += ", ".join(f"{name} {version}" for name, version in versions.items())
    verdict = f"Do not trust this device for {listed(failed)}." if failed else "All are ok."
    sheet = Sheet(title, columns, verdict)
    document = {"device": device, "versions": versions, "ok": not failed}
    deliver(options, sheet, sheet, document | {"checks": {c.name: c.values for c in columns}})
    return NOT_OK if failed else OK
