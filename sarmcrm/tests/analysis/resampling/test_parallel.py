"""Replications in processes, on Dask and in threads, against a serial run."""

import threading
import warnings

import joblib
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

from sarmcrm.tests.helpers import QUIET


def test_workers_do_not_change_the_numbers(paper_fit, capsys):
    serial = paper_fit.bootstrap(6, rng=3, n_jobs=1)[2]
    assert "6/6" in capsys.readouterr().err
    assert serial.equals(paper_fit.bootstrap(6, rng=3, n_jobs=2, progress=False)[2])
    assert not capsys.readouterr().err
    assert not serial.equals(paper_fit.bootstrap(6, rng=4, progress=False)[2])


def test_a_dask_cluster_gives_the_same_numbers(paper_fit):
    distributed = pytest.importorskip("distributed")

    def resample():
        test = paper_fit.bootstrap_test({"theta012": 0}, 4, **QUIET)
        return paper_fit.bootstrap(4, **QUIET)[2], test.pvalue

    draws, pvalue = resample()
    local = {
        "host": "127.0.0.1",
        "dashboard_address": None,
        "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"},
    }
    with (
        distributed.LocalCluster(n_workers=2, threads_per_worker=1, **local) as cluster,
        distributed.Client(cluster) as client,
        joblib.parallel_config("dask"),
    ):
        remote = resample()
        assert sum(client.run(lambda dask_worker: dask_worker.state.executed_count).values()) > 0
    assert draws.equals(remote[0]) and pvalue == remote[1]


def test_calls_in_threads_leave_the_process_as_it_was(clustered_fit):
    def state():
        return list(warnings.filters), [pool["num_threads"] for pool in threadpool_info()]

    options = {"nrep": 4, "rng": 0, "progress": False}
    threads = [threading.Thread(target=clustered_fit.bootstrap, kwargs=options) for _ in range(2)]
    with threadpool_limits(2):  # the tests' own limit of 1 would hide one that was left behind
        before = state()
        for action in ("start", "join"):
            for thread in threads:
                getattr(thread, action)()
        clustered_fit.bootstrap(**options)  # some libraries keep the limit by thread
        assert state() == before
