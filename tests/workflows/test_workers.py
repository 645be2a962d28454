"""Workers beside other threads, their log, and a cluster that loses them."""

import logging
import subprocess
import sys
import threading
import types
from contextlib import contextmanager

import numpy as np
import pymc as pm
import pytest

import pymc_dlm as dlm
from pymc_dlm._kernels.runtime import cache
from pymc_dlm._workflows.workers import clusters, launching, processes

on_linux = pytest.mark.skipif(sys.platform != "linux", reason="only Linux forks")

UNGUARDED = """
import threading
import guarded
from pymc_dlm._workflows.workers.processes import on_processes

def hold():
    with guarded.lock:
        held.set()
        threading.Event().wait()

def job(x):
    return guarded.lock.acquire(timeout=5), x + offset

held, offset = threading.Event(), 10
threading.Thread(target=hold, daemon=True).start()
held.wait()
print(dict(on_processes(job, {"a": (1,)}, 1)))
"""


@on_linux
def test_a_worker_does_not_inherit_a_held_lock_or_run_the_script_again(tmp_path):
    (tmp_path / "guarded.py").write_text("import threading\nlock = threading.Lock()")
    (tmp_path / "script.py").write_text(UNGUARDED)
    printed = subprocess.check_output([sys.executable, tmp_path / "script.py"], timeout=200)
    assert printed.decode().strip() == "{'a': (True, 11)}"


@contextmanager
def only_other_thread(make_target, monkeypatch):
    """Earlier tests may have left threads of their own."""
    done, frames = threading.Event(), sys._current_frames
    thread = threading.Thread(target=make_target(done))
    thread.start()
    while frames()[thread.ident].f_code.co_name != "wait":
        done.wait(0.01)
    monkeypatch.setattr(sys, "_current_frames", lambda: {thread.ident: frames()[thread.ident]})
    try:
        yield
    finally:
        done.set()
        thread.join()


def test_a_thread_in_the_users_code_rules_out_forking(monkeypatch):
    with only_other_thread(lambda done: lambda: done.wait(), monkeypatch):
        assert not launching.can_fork()


def test_an_idle_thread_allows_forking(monkeypatch):
    with only_other_thread(lambda done: done.wait, monkeypatch):
        assert launching.can_fork()


@on_linux
def test_a_job_that_a_new_python_cannot_load_runs_in_this_one(monkeypatch, caplog):
    module = types.ModuleType("made_on_the_fly")
    exec("def double(x): return 2 * x", vars(module))
    monkeypatch.setitem(sys.modules, module.__name__, module)
    monkeypatch.setattr(processes, "can_fork", lambda: False)
    assert dict(processes.on_processes(module.double, {"a": (1,), "b": (2,)}, 1)) == {
        "a": 2,
        "b": 4,
    }
    assert "one by one" in caplog.text


def compiling(y):
    cache._announce.__wrapped__()
    logging.getLogger("pymc.dlm").info("Chatter")
    with pm.Model() as model:
        dlm.LocalLevel("y", 1.0, 1.0, observed=y)
    return model


Y = np.random.default_rng(0).normal(size=12)
WORKFLOWS = {
    "backtest": lambda: dlm.backtest(compiling, Y, horizon=1, cutoffs=1, progressbar=False),
    "many": lambda: dlm.forecast_many({"a": Y}, 1, build=compiling, cores=1, progressbar=False),
}


@pytest.mark.parametrize("level", ["INFO", "WARNING"])
@pytest.mark.parametrize("name", WORKFLOWS)
def test_a_workflow_says_that_it_compiles_unless_told_to_be_quiet(name, level, caplog):
    with caplog.at_level(level, "pymc"):
        caplog.handler.setLevel("INFO")
        WORKFLOWS[name]()
    assert ("Compiling" in caplog.text) == (level == "INFO")
    assert "Chatter" not in caplog.text


@pytest.fixture
def cluster(monkeypatch):
    from distributed import LocalCluster

    monkeypatch.setattr(clusters, "_PATIENCE_SECONDS", 0.2)
    monkeypatch.setattr(clusters, "_POLL_SECONDS", 0.05)
    options = {"host": "127.0.0.1", "dashboard_address": None, "protocol": "tcp://"}
    with LocalCluster(n_workers=0, threads_per_worker=2, processes=False, **options) as cluster:
        yield cluster


RELEASE = threading.Event()


def job(waits):
    return RELEASE.wait(60) if waits else "done"


def test_dask_gives_up_once_its_last_worker_is_gone(cluster):
    with cluster.get_client() as client:
        cluster.scale(1)
        client.wait_for_workers(1)
        work = clusters.on_dask(job, {"quick": (False,), "slow": (True,)}, client)
        assert next(work) == ("quick", "done")
        (address,) = client.nthreads()
        cluster.sync(cluster.scheduler.remove_worker, address, stimulus_id="test")
        rest = dict(work)
        RELEASE.set()
    assert rest == {"slow": clusters.NO_WORKERS}


def test_dask_waits_only_for_a_cluster_that_will_grow(cluster, caplog):
    with cluster.get_client() as client:
        assert dict(clusters.on_dask(abs, {"a": (-1,)}, client)) == {"a": clusters.NO_WORKERS}
        cluster.adapt(maximum=1, interval="1s")
        assert dict(clusters.on_dask(abs, {"a": (-1,)}, client)) == {"a": 1}
    assert "no workers yet" in caplog.text
