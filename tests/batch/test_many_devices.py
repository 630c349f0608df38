import importlib
import os
import signal
import threading

import pytest
from batch_cases import (
    assert_same,
    build,
    in_a_process,
    run,
    table,
    with_a_bad_row,
)
from distributed import Client, LocalCluster

import jaxrisk as rk
from jaxrisk.batch.store import Store


@pytest.mark.slow
def test_four_devices_give_the_same_table(tmp_path):
    code = f"run(with_a_bad_row(), output={str(tmp_path)!r})"
    finished = in_a_process(code, JAX_NUM_CPU_DEVICES="4", JAX_PLATFORMS="cpu")
    assert finished.returncode == 0, finished.stderr
    result = rk.read_batch(tmp_path)
    assert result.device == "4 x cpu"
    assert_same(result, run(with_a_bad_row()))


@pytest.fixture(scope="module")
def client():
    run(table())  # The workers then find the compiled code in the cache.
    loopback = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    workers = {"n_workers": 2, "threads_per_worker": 1, "processes": True}
    with (
        LocalCluster(**loopback, **workers) as cluster,
        Client(cluster) as client,
    ):
        yield client


@pytest.mark.slow
def test_dask_gives_the_same_table(client):
    result = run(with_a_bad_row(), client=client, devices="cpu")
    assert_same(result, run(with_a_bad_row()))
    assert result.device.endswith("x cpu")


def test_a_worker_with_another_model_is_refused(client):
    here = os.getpid()
    with pytest.raises(ValueError, match="another model on a worker"):
        run(table(), lambda s: build(s | {"mu": 1.0 + (os.getpid() == here)}), client=client)


LOADED = """
import jax, jaxrisk as rk
LOAD = 1.0
class Loaded(rk.Count):
    rate: jax.Array = rk.parameter("nonnegative")
    def _log_pgf(self, u):
        return LOAD * self.rate * u
def build(s):
    return rk.Compound(Loaded(s["rate"]), rk.Exponential(1))
"""


@pytest.mark.slow
def test_a_worker_with_old_globals_is_refused(client, tmp_path, monkeypatch):
    (tmp_path / "loaded_counts.py").write_text(LOADED)
    monkeypatch.syspath_prepend(tmp_path)
    client.run(lambda: __import__("sys").path.append(str(tmp_path)))
    module = importlib.import_module("loaded_counts")

    def means():
        return rk.value_batch(module.build, {"rate": [2.0]}, rk.Mean(), client=client).total

    assert means() == pytest.approx([2])
    module.LOAD = 3.0
    with pytest.raises(ValueError, match="another model on a worker"):
        means()


@pytest.mark.slow
def test_workers_in_this_process_follow_its_globals():
    exec(LOADED, names := {"__name__": "__main__"})
    here = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "processes": False}
    with Client(n_workers=1, protocol="tcp://", set_as_default=False, **here) as threads:
        for load in (1.0, 3.0, 5.0):
            names["LOAD"] = load
            found = rk.value_batch(names["build"], {"rate": [2.0]}, rk.Mean(), client=threads)
            assert found.total == pytest.approx([2 * load])


def test_what_cannot_reach_a_worker_is_refused(client):
    lock = threading.Lock()
    with pytest.raises(ValueError, match="cannot be sent"):
        run(table(), lambda s: lock and build(s), client=client)
    with pytest.raises(ValueError, match="workers' platform"):
        run(table(), client=client, devices=[0])
    with pytest.raises(ValueError, match=r"no 'abacus' device.*Its reason"):
        run(table(), client=client, devices="abacus")


@pytest.mark.slow
def test_a_lost_worker_costs_only_a_retry(client, tmp_path, monkeypatch):
    processes, write = client.run(os.getpid), Store.write
    killed = []

    def write_and_kill(self, *chunk):
        write(self, *chunk)
        holders = [worker for worker, keys in client.has_what().items() if keys]
        if not killed:
            killed.append(processes[holders[0]])
            os.kill(killed[0], signal.SIGKILL)

    monkeypatch.setattr(Store, "write", write_and_kill)
    result = run(with_a_bad_row(), client=client, output=tmp_path, chunk_size=5)
    assert killed and killed[0] not in client.run(os.getpid).values()
    assert_same(result, run(with_a_bad_row()))
