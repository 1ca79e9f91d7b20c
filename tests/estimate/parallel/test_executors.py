"""Executors change where the work is done, and nothing else."""

import multiprocessing
import os
import signal
import sys
import threading
import uuid
import warnings
from concurrent.futures import BrokenExecutor, Executor, Future, ProcessPoolExecutor, ThreadPoolExecutor
from pathlib import Path

import cloudpickle
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
import sklearn
from cases import CASES
from distributed import Client, LocalCluster
from sklearn.ensemble import RandomForestRegressor
from studies import confounded, mediated
from threadpoolctl import threadpool_limits

import eifkit as ek
from eifkit.estimate.parallel.shipping import pack, unpack
from eifkit.estimate.parallel.workers import spread
from eifkit.models import GLM, Learner, NumPyro

ATE = ek.catalog.ate("A", "Y", ["u", "v"])
FRAME = confounded(400).assign(g=lambda f: np.where(f.index % 2, "odd", "even"), c=lambda f: f.index // 4)
SPAWN = multiprocessing.get_context("spawn")


@pytest.fixture(scope="module", autouse=True)
def _this_module_travels_by_value():
    cloudpickle.register_pickle_by_value(sys.modules[__name__])
    yield
    cloudpickle.unregister_pickle_by_value(sys.modules[__name__])


@pytest.fixture(scope="module")
def pool():
    # Each process costs seconds of imports. The cluster has the two that can finish out of order.
    with ProcessPoolExecutor(1, SPAWN) as executor:
        yield executor


@pytest.fixture(scope="module")
def client():
    # The scheduler serves HTTP even without a dashboard, so that too is given a free port on loopback.
    place = {"host": "127.0.0.1", "dashboard_address": None}
    scheduler = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, scheduler_kwargs=scheduler, **place) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        yield client


@pytest.fixture(params=["pool", "client"])
def executor(request):
    return request.getfixturevalue(request.param)


class Inline(Executor):
    """Runs each task at once, in this thread."""

    def submit(self, function, *arguments):
        future = Future()
        future.set_result(function(*arguments))
        return future


def outcome(data, y=None):
    b = numpyro.sample("b", dist.Normal(0, 2).expand([3]))
    numpyro.sample("y", dist.Normal(b[0] + b[1] * data["A"] + b[2] * data["u"], 1.0), obs=y)


def design(rng):
    a = rng.random(12) < 0.25
    return pd.DataFrame({"A": a, "Y": a + rng.normal(size=12), "c": np.arange(12) // 2})


def difference(frame):
    return ek.fit(ek.catalog.ate("A", "Y"), frame, folds=1, cluster="c")


def observed(call, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        value = call(**options)
    return value, [(w.category, str(w.message), w.filename) for w in caught]


def assert_same_fit(executor, **options):
    options = {"estimand": ATE, "frame": FRAME, "seed": 3} | options
    serial, expected = observed(ek.fit, **options)
    result, said = observed(ek.fit, **options, executor=executor)
    for name, value in vars(serial._inference).items():
        np.testing.assert_array_equal(getattr(result._inference, name), value, strict=True)
    assert (str(result.summary()), said) == (str(serial.summary()), expected)
    return serial, result


def test_a_worker_has_the_callers_settings_for_one_call_only(pool):
    def settings(_):
        return sklearn.get_config(), jax.random.key_data(jax.random.split(jax.random.key(1))).tolist()

    def remote():
        with spread(settings, [0], pool) as values:
            return next(values)

    default = settings(0)
    with sklearn.config_context(transform_output="pandas", enable_metadata_routing=True):
        assert remote() == settings(0) != default
    for switch in jax.default_prng_impl("rbg"), jax.threefry_partitionable(False):
        with switch:
            assert remote() == settings(0) != default
    assert pool.submit(sklearn.get_config).result() == default[0]


FITS = {
    "folds": {"models": {"Y": GLM("A * bs(u, df=4) + I(v**2)")}},
    "no folds": {"folds": 1, "variance": "sandwich"},
    "repeats": {"repeats": 2, "method": "tmle", "folds": 2},
    "imputed subgroups": {"frame": [FRAME, FRAME.assign(u=FRAME.u + FRAME.v / 9)], "by": "g", "folds": 2},
    "bootstrap": {"variance": "bootstrap-t", "resamples": 6, "cluster": "c", "folds": 2},
    "posterior": {"method": "posterior", "models": GLM(inference="laplace", draws=50)},
    "forest": {"models": {"Y": Learner(RandomForestRegressor(3))}, "folds": 2},
    "numpyro": {"models": {"Y": NumPyro(outcome, "map")}, "folds": 2},
    "nested": {"estimand": CASES["mediation"], "frame": mediated(300), "form": "regression", "folds": 2},
    "quantile": {"estimand": ek.quantile(ek.E(ek.Variable("Y")), of=ek.Variable("Y"), q=[0.5]), "repeats": 2},
}


@pytest.mark.parametrize("name", FITS)
def test_a_pool_gives_the_serial_fit_bit_for_bit(name, pool):
    assert_same_fit(pool, **FITS[name])


@pytest.mark.parametrize("name", ["folds", "imputed subgroups", "bootstrap"])
def test_dask_gives_the_serial_fit_bit_for_bit(name, client):
    assert_same_fit(client, **FITS[name])


def test_a_result_from_a_worker_can_be_diagnosed(pool):
    serial, result = assert_same_fit(pool, repeats=2, folds=2)
    assert str(result.parts[1].diagnostics()) == str(serial.parts[1].diagnostics())


def test_graphs_learned_in_workers_are_counted(pool):
    frame = mediated(150).assign(N=lambda f: 0.15 * f.M + np.random.default_rng(1).normal(size=150))
    roles = {"treatment": "A", "outcome": "Y", "covariates": ["X"], "mediators": ["M", "N"]}
    effects = ek.catalog.mediator_effects(**roles, graph=ek.discover(frame, **roles))
    options = {"method": "least-squares", "variance": "bootstrap", "resamples": 6, "relearn": True}
    assert "learned again" in assert_same_fit(pool, estimand=effects, frame=frame, **options)[1].summary()


@pytest.mark.parametrize(
    ("options", "tasks"),
    [
        ({}, 5),
        ({"repeats": 3, "by": "g"}, 6),
        ({"folds": 1}, 1),
        ({"variance": "bootstrap", "resamples": 4}, 4),
    ],
)
def test_the_executor_gets_the_work_without_the_data(options, tasks):
    sizes = []

    class Counting(Inline):
        def submit(self, function, *arguments):
            sizes.append(len(cloudpickle.dumps(arguments)))
            return super().submit(function, *arguments)

    assert_same_fit(Counting(), **options)
    assert len(sizes) == tasks
    assert max(sizes) < FRAME.u.nbytes


def test_each_worker_opens_the_data_once(executor, tmp_path):
    def arrive():
        (tmp_path / f"{os.getpid()} {uuid.uuid4()}").touch()

    class Data:
        def __reduce__(self):
            return arrive, ()

    with spread(lambda item, data=Data(): os.getpid(), range(20), executor) as results:  # noqa: B008
        processes = set(results)
    assert sorted(int(path.name.split()[0]) for path in tmp_path.iterdir()) == sorted(processes)
    assert os.getpid() not in processes


def test_a_worker_on_another_machine_is_sent_the_data():
    class Elsewhere(Inline):
        def submit(self, function, call, parcel, items):
            return super().submit(
                function, call, parcel / "no" if isinstance(parcel, Path) else parcel, items
            )

    assert_same_fit(Elsewhere())


@pytest.mark.parametrize("threads", [1, 2])
def test_workers_round_as_the_caller_does(threads, pool):
    values = np.random.default_rng(0).normal(size=(40_000, 3))
    with jax.enable_x64(True):
        fine = jnp.asarray(values[0])

    def sums(item):
        return (
            values.ravel() @ values.ravel(),
            values[::-1, 0].strides,
            np.asarray(fine).tolist(),
            jnp.ones(1).dtype,
        )

    with threadpool_limits(threads), jax.enable_x64(threads == 2), spread(sums, [0], pool) as results:
        assert list(results) == [sums(0)]


@pytest.mark.parametrize("cut", [np.s_[:, 1], np.s_[::-2, 1:], np.s_[1:3, ::2]])
def test_a_view_travels_with_its_strides(cut):
    view = np.arange(20.0).reshape(5, 4)[cut]
    arrived = unpack(pack(view)[0])[0]
    assert (arrived.strides, arrived.tolist()) == (view.strides, view.tolist())


def test_warnings_and_the_first_error_come_in_order(executor):
    class Odd(Exception):
        def __init__(self, first, second):
            super().__init__(f"{first} {second}")

    def noisy(item):
        warnings.warn(f"item {item}", RuntimeWarning, stacklevel=1)
        if item >= 2:
            raise Odd("bad", item)

    with (
        pytest.warns(RuntimeWarning) as caught,
        pytest.raises(RuntimeError, match="Odd: bad 2"),
        spread(noisy, range(9), executor, batch=2) as results,
    ):
        list(results)
    assert [str(w.message) for w in caught] == ["item 0", "item 1", "item 2"]


@pytest.mark.parametrize(
    "options",
    [
        {"frame": FRAME.assign(A=FRAME.A * (FRAME.g == "even")), "by": "g"},
        {"frame": FRAME.assign(A=FRAME.u > 0), "models": GLM(prior=None)},
        {"frame": FRAME.assign(A=FRAME.index == 0), "folds": 1, "variance": "bootstrap", "resamples": 20},
    ],
)
def test_refusals_are_the_serial_ones(options, pool):
    messages = []
    for executor in None, pool:
        with pytest.raises(ek.EifkitError) as caught:
            observed(ek.fit, estimand=ATE, **options, executor=executor)
        messages.append(str(caught.value))
    assert messages[0] == messages[1]


def test_an_executor_that_cannot_be_honoured_is_refused():
    stopped = ProcessPoolExecutor(1, SPAWN)
    stopped.shutdown()
    cases = {"takes a concurrent": 2, "needs processes": ThreadPoolExecutor(), "takes no work": stopped}
    if "fork" in multiprocessing.get_all_start_methods():
        cases["forks"] = ProcessPoolExecutor(1, multiprocessing.get_context("fork"))
    for words, executor in cases.items():
        with pytest.raises(ek.EifkitError, match=words):
            ek.fit(ATE, FRAME, executor=executor)
        with pytest.raises(ek.EifkitError, match=words):
            ek.simulate(design, {"d": difference}, 1, 2, executor=executor)
        with pytest.raises(ek.EifkitError, match=words) as caught:
            ek.simulate(design, {"d": lambda _, e=executor: ek.fit(ATE, FRAME, by="g", executor=e)}, 1, 2)
        assert "failed in" not in str(caught.value)


def test_hidden_threads_and_a_broken_pool_are_refused():
    class Threads(Executor):
        def submit(self, *arguments):
            with ThreadPoolExecutor(1) as threads:
                return threads.submit(*arguments)

    class Broken(Executor):
        def submit(self, *arguments):
            future = Future()
            future.set_exception(BrokenExecutor("gone"))
            return future

    for words, executor in ("needs processes", Threads()), ("A worker failed.*gone", Broken()):
        with pytest.raises(ek.EifkitError, match=words):
            ek.fit(ATE, FRAME, executor=executor)


def test_work_that_cannot_travel_is_refused(pool, monkeypatch):
    lock = threading.Lock()
    with pytest.raises(ek.EifkitError, match="cannot be sent"):
        ek.simulate(lambda rng: lock, {"d": difference}, 1, 2, executor=pool)
    module = type(sys)("only_here")
    monkeypatch.setitem(sys.modules, "only_here", module)
    exec("def design(rng): pass", vars(module))
    with pytest.raises(ek.EifkitError, match="cannot load your code"):
        ek.simulate(module.design, {"d": difference}, 1, 2, executor=pool)


STUDY = {"estimators": {"difference": difference}, "truth": 1, "runs": 12, "seed": 1}


def test_a_study_in_a_pool_is_the_serial_one(pool, tmp_path):
    serial, expected = observed(ek.simulate, design=design, **STUDY)
    for _ in "fresh", "resumed":
        study, said = observed(ek.simulate, design=design, **STUDY, executor=pool, checkpoint=tmp_path / "s")
        pd.testing.assert_frame_equal(study.runs, serial.runs, check_exact=True)
        assert said == expected != []


def test_a_study_survives_a_dask_worker_that_is_killed_midway(client, tmp_path):
    def deadly(rng):
        if rng.bit_generator.seed_seq.entropy[1] == 6 and not (tmp_path / "victim").exists():
            (tmp_path / "victim").write_text(str(os.getpid()))
            os.kill(os.getpid(), signal.SIGKILL)
        return design(rng)

    workers = client.run(os.getpid).values()
    study, _ = observed(ek.simulate, design=deadly, **STUDY, executor=client)
    assert int((tmp_path / "victim").read_text()) in workers
    serial, _ = observed(ek.simulate, design=design, **STUDY)
    pd.testing.assert_frame_equal(study.runs, serial.runs, check_exact=True)
    # A cluster that closes while it restarts a worker can leave that one behind.
    client.wait_for_workers(2, timeout=120)
