import json
import os
import subprocess
import sys

import jax
import pytest

from jaxrisk.cli.checking import command
from jaxrisk.cli.checking.references import REFERENCES
from jaxrisk.cli.main import main


def check(capsys, *arguments):
    code = main(["check", "--no-cache", *arguments])
    return code, *capsys.readouterr()


@pytest.mark.parametrize(
    "name",
    [
        name if name == "compound line" else pytest.param(name, marks=pytest.mark.slow)
        for name in [*REFERENCES, "batch"]
    ],
)
def test_each_reference_is_met(capsys, name):
    code, text, _ = check(capsys, "--only", name, "--format", "json")
    document = json.loads(text)
    assert (code, document["ok"], document["checks"]["model"]) == (0, True, [name])
    assert document["versions"]["jax"] == jax.__version__
    assert (name == "batch") == bool(document["checks"]["scenarios_a_second"][0])


@pytest.mark.parametrize(
    "spoil", [lambda x: 1 + 1e-5, lambda x: 1 + 1e-3 * (x - 1.5), lambda x: [][0]]
)
def test_a_wrong_value_or_gradient_or_a_crash_fails(capsys, monkeypatch, spoil):
    sound = REFERENCES["compound line"]
    spoilt = sound._replace(answer=lambda x: sound.answer(x) * spoil(x))
    monkeypatch.setattr(command, "REFERENCES", {"line a": spoilt, "line b": sound})
    code, text, _ = check(capsys, "--only", "line")
    assert code == 3 and text.count("NOT ok") == 1 and "this device for 'line a'." in text


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--device", "abacus"], "Its reason: Unknown backend abacus"),
        (["--device", "cpu:99"], "numbers run from 0"),
        (["--only", "nothing"], "They are heavy tail"),
    ],
)
def test_what_is_not_there_is_named(capsys, arguments, message):
    code, _, messages = check(capsys, *arguments)
    assert code == 2 and message in messages


def test_jaxs_reason_for_a_missing_gpu_is_passed_on(capsys, monkeypatch):
    def broken(backend=None):
        raise RuntimeError("Backend 'cuda' failed to initialize: the driver is too old")

    monkeypatch.setattr(jax, "local_devices", broken)
    code, _, messages = check(capsys, "--device", "cuda")
    assert code == 2 and "the driver is too old" in messages and "'cuda12'" in messages


@pytest.mark.slow
def test_a_chosen_device_does_the_work():
    """A second CPU device takes the route of a GPU: every program is compiled for it."""
    arguments = [
        sys.executable,
        "-m",
        "jaxrisk",
        "check",
        "--device",
        "cpu:1",
        "--only",
        "compound",
    ]
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": "2"}
    done = subprocess.run(arguments, capture_output=True, text=True, env=environment)
    assert done.returncode == 0 and "All are ok" in done.stdout, done.stderr
