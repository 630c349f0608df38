"""Folders of format 1 know a model by its fields, so a model's fields must stay as they were."""

import json
from pathlib import Path

import numpy as np
from model_cases import models

import jaxrisk as rk
from jaxrisk.batch.fingerprint import fingerprint
from jaxrisk.batch.job import Job, record_build
from jaxrisk.batch.scenarios import as_scenarios

STORED = json.loads(Path(__file__).with_name("format_1_models.json").read_text())


def test_each_model_of_format_1_keeps_its_fingerprint():
    """A new field is left out of the fingerprint while it is None."""
    scenarios, cases, changed = as_scenarios({"x": [1.0, 2.0]}), models(), []
    for name, (outline, sums) in STORED.items():
        build = record_build(lambda _, name=name: cases[name], scenarios.floats(slice(1)))
        found = fingerprint(Job(build, rk.Mean(), rk.Euler(), 1e-6, False), scenarios)
        # A table from SciPy has terms of the size of round-off, which vary with its build.
        same_sums = name == "scipy" or np.allclose(found["model_sums"][0], sums, 0, 1e-7)
        changed += [name] * (not (found["model"].startswith(outline) and same_sums))
    assert not changed
