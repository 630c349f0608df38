"""The cache of programs: what it keeps, and that nothing wrong with it does any harm."""

import json
import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest
from scipy import stats

from jaxrisk.runtime import disk

pytestmark = pytest.mark.newest

SCRIPT = """
import json, sys, jax, jaxrisk as rk
rk.enable_x64()
events, settings = [], dict(jax.config.values)
jax.monitoring.register_event_duration_secs_listener(lambda name, *_, **__: events.append(name))
class Own(rk.Gamma):
    def _unit(self):
        return self.scale * float(sys.argv[2])
total = rk.allocate(eval(sys.argv[1])(2.5, scale=1), rk.VaR(0.99)).total
assert settings == jax.config.values
counts = [sum(kind in event for event in events) for kind in ("jaxpr_trace", "backend_compile")]
print(json.dumps([float(total), *counts]))
"""
VAR = stats.gamma(2.5).ppf(0.99)


def in_new_process(folder, family="rk.Gamma", factor=1, compiling="auto"):
    """The VaR, and the numbers of functions traced and compiled."""
    environment = os.environ | {"JAXRISK_CACHE": str(folder), "JAXRISK_COMPILE": compiling}
    environment["JAX_ENABLE_COMPILATION_CACHE"] = "false"
    command = [sys.executable, "-c", SCRIPT, family, str(factor)]
    done = subprocess.run(command, capture_output=True, text=True, env=environment, check=True)
    return json.loads(done.stdout)


@pytest.mark.parametrize("compiling", ["auto", pytest.param("always", marks=pytest.mark.slow)])
def test_a_second_process_neither_traces_nor_compiles(tmp_path, compiling):
    first, second = (in_new_process(tmp_path / "kept", compiling=compiling) for _ in range(2))
    assert first[0] == second[0] == pytest.approx(VAR, rel=1e-6)
    assert first[1] > 0 and (first[2] > 0) == (compiling == "always")
    assert second[1:] == [0, 0]
    assert (tmp_path / "kept").stat().st_mode & 0o077 == 0


@pytest.mark.slow
def test_a_users_class_may_change_between_runs(tmp_path):
    found = [in_new_process(tmp_path, "Own", factor)[0] for factor in (1, 3)]
    assert found == pytest.approx([VAR, 3 * VAR], rel=1e-6)


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("JAXRISK_CACHE", str(tmp_path / "kept"))
    return tmp_path / "kept"


@pytest.mark.parametrize("damage", [lambda b: b[:-5], lambda b: b"", lambda b: b[:-3] + b"xyz"])
def test_a_damaged_entry_is_replaced(folder, damage):
    disk.write("key", list(range(100)))
    (entry,) = folder.iterdir()
    entry.write_bytes(damage(entry.read_bytes()))
    assert disk.read("key") is None
    disk.write("key", "mended")
    assert disk.read("key") == "mended"


def test_a_folder_that_others_can_write_to_is_refused(folder):
    folder.mkdir()
    folder.chmod(0o777)
    with pytest.warns(UserWarning, match="other users can write"):
        disk.write("key", 1)
    assert not list(folder.iterdir()) and disk.read("key") is None


def test_the_least_recently_used_entries_go_first(folder, monkeypatch):
    monkeypatch.setattr(disk, "MOST_BYTES", 20_000)
    disk.write("favourite", bytes(1000))
    (folder / "notes.txt").write_text("not the cache's")
    for key in range(100):
        disk.write(str(key), bytes(1000))
        os.utime(disk._path(str(key)), (key, key))
    assert sum(path.stat().st_size for path in folder.iterdir()) < 20_000
    assert disk.read("favourite") and disk.read("99") and disk.read("0") is None
    assert (folder / "notes.txt").exists()


def test_a_reader_sees_a_whole_entry_while_others_write(folder):
    disk.write("key", bytes(200_000))

    def write_and_read(number):
        disk.write("key", bytes([number]) * 200_000)
        return len(set(disk.read("key")))

    with ThreadPoolExecutor(4) as pool:
        assert set(pool.map(write_and_read, range(60))) == {1}


def test_an_upgrade_while_running_turns_the_cache_off(folder, tmp_path, monkeypatch):
    (source := tmp_path / "module.py").write_text("old")
    monkeypatch.setattr(disk, "_SOURCES", [source])
    monkeypatch.setattr(disk, "_AS_IMPORTED", disk._stamps([source]))
    monkeypatch.setattr(disk, "_installation", lambda: b"one")
    disk.write("before", 1)
    assert disk.read("before") == 1
    source.write_text("newer")
    disk.write("after", 2)
    assert len(list(folder.iterdir())) == 1 and disk.read("before") is None


def test_nothing_is_kept_where_owners_cannot_be_checked(folder, monkeypatch):
    monkeypatch.delattr(os, "getuid")
    with pytest.warns(UserWarning, match="not kept on Windows"):
        disk.write("key", 1)
    assert not folder.exists()


def test_off_is_off(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.setenv("JAXRISK_CACHE", "OFF")
    disk.write("key", 1)
    assert disk.read("key") is None and not list(tmp_path.iterdir())
