"""Long runs can be interrupted and share the interpreter; workers fit their surroundings."""

import _thread
import multiprocessing
import os
import signal
import subprocess
import sys
import threading
from contextlib import contextmanager

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from pytensor.compile.ops import wrap_py

import pymc_dlm as dlm
from pymc_dlm import _limits
from pymc_dlm._workflows.workers import clusters

Y = np.random.default_rng(0).normal(size=2000).cumsum()
POINT = {"V_log__": np.array(0.0), "W_log__": np.array(0.0)}


def build(y):
    with pm.Model() as model:
        dlm.LocalLevel("y", pm.InverseGamma("V", 2, 1), pm.InverseGamma("W", 2, 1), observed=y)
    return model


@contextmanager
def interrupted_after(step, visits):
    """Another thread, which needs the GIL, presses Ctrl-C once it has seen the chain move."""
    registers, seen = step._chain.machine.registers, set()

    def watch():
        while len(seen) < visits:
            seen.add(repr(registers[0]))
        _thread.interrupt_main()

    # A process that a shell starts in the background ignores the signal.
    handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    threading.Thread(target=watch, daemon=True).start()
    with pytest.raises(KeyboardInterrupt):
        yield
    signal.signal(signal.SIGINT, handler)


@pytest.mark.parametrize("step", [dlm.Auto, dlm.DistErrorGIS])
def test_ctrl_c_ends_an_endless_draw(step):
    model = build(Y)
    step(model=model).step(POINT)
    built = step(model=model, sweeps=10**12)
    with interrupted_after(built, 200):
        built.step(POINT)


def test_an_interrupted_step_then_makes_the_same_draws():
    step = dlm.DistErrorGIS(model=build(Y), sweeps=20)
    before = step._run_chain(POINT, np.random.default_rng(0), 5, 200)
    with interrupted_after(step, 200):
        step._run_chain(POINT, np.random.default_rng(1), 5, 10**7)
    after = step._run_chain(POINT, np.random.default_rng(0), 5, 200)
    np.testing.assert_array_equal(before["W_log__"], after["W_log__"])


@pytest.mark.glue
def test_ctrl_c_in_a_python_operation_is_not_swallowed():
    calls = []

    @wrap_py([pt.dscalar], [pt.dscalar])
    def impatient(x):
        if calls:
            raise KeyboardInterrupt
        return x

    with build(Y[:20]) as model:
        pm.Potential("pull", -impatient(model["V"]))
        step = dlm.Auto()
    calls.append(True)
    with pytest.raises(KeyboardInterrupt):
        step.step(POINT)


@pytest.mark.parametrize(
    ("files", "expected"),
    [
        ({"cpu.max": "max 100000"}, 6),
        ({"cpu.max": "150000 100000"}, 2),
        ({"pod/job/cpu.max": "max 100000", "pod/cpu.max": "300000 100000"}, 3),
        ({"cpu/cpu.cfs_quota_us": "50000", "cpu/cpu.cfs_period_us": "100000"}, 1),
        ({"cpu/cpu.cfs_quota_us": "-1", "cpu/cpu.cfs_period_us": "100000"}, 6),
    ],
)
def test_cores_follow_the_quota_and_the_affinity(files, expected, tmp_path, monkeypatch):
    for name, text in (files | {"self/cgroup": "0::/pod/job"}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    monkeypatch.setattr(_limits, "_CGROUPS", tmp_path)
    monkeypatch.setattr(_limits, "_PROC", tmp_path)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: set(range(6)), raising=False)
    assert _limits.usable_cores() == expected


def fit_two(_):
    fits = dlm.fit_many(build, {"a": Y[:20], "b": Y[:30]}, draws=5, tune=5, progressbar=False)
    return fits.posterior["V"].shape


@pytest.mark.skipif(sys.platform != "linux", reason="forks")
def test_many_fits_inside_a_daemon_process():
    with multiprocessing.get_context("fork").Pool(1) as pool:
        assert pool.map(fit_two, [0]) == [(2, 5, 2)]


def test_an_unguarded_spawn_is_explained(tmp_path):
    script = tmp_path / "script.py"
    script.write_text(
        "import types\n"
        "from pymc_dlm._workflows.workers import processes\n"
        "processes.sys = types.SimpleNamespace(platform='darwin')\n"
        "list(processes.on_processes(abs, {'a': (1,)}, 1))"
    )
    done = subprocess.run([sys.executable, script], capture_output=True, text=True, timeout=120)
    assert "if __name__ == '__main__'" in done.stderr.splitlines()[-1]


@pytest.fixture
def client():
    from distributed import Client, LocalCluster

    options = {"host": "127.0.0.1", "dashboard_address": None, "protocol": "tcp://"}
    with (
        LocalCluster(n_workers=1, threads_per_worker=10, processes=False, **options) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        yield client


class Counted:
    """A function that counts how often it is pickled."""

    times = 0

    def __reduce__(self):
        Counted.times += 1
        return Counted, ()

    def __call__(self, x):
        return 1 / x


def test_dask_gets_the_function_once_and_an_error_costs_one_job(client):
    Counted.times = 0
    results = dict(clusters.on_dask(Counted(), {x: (x,) for x in range(20)}, client))
    assert results.pop(0).startswith("ZeroDivisionError")
    assert results == {x: 1 / x for x in range(1, 20)}
    assert Counted.times == 1


RELEASE = threading.Event()


def held(x):
    return RELEASE.wait(x)


def test_an_interrupt_cancels_pending_work_on_dask(client):
    work = clusters.on_dask(held, {x: (60 * (x > 0),) for x in range(10)}, client)
    next(work)
    tasks = client.cluster.scheduler.tasks
    assert any(task.who_wants for task in list(tasks.values()))
    with pytest.raises(KeyboardInterrupt):
        work.throw(KeyboardInterrupt)
    assert client.submit(abs, -1).result() == 1
    wanted = [key for key, task in list(tasks.items()) if task.who_wants and task.state != "memory"]
    RELEASE.set()
    assert not wanted
