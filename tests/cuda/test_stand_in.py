"""The CUDA back end's own code, executed on the host.

One file, so that one worker builds the stand-in.
"""

import ctypes
import os
import sys
import tempfile
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import rdmcore
from rdmcore.backends import cuda_cost, devices
from rdmcore.backends.cuda import CudaBackend
from rdmcore.backends.fastest import fastest
from rdmcore.base.errors import recorded_warnings
from rdmcore.base.progress import Progress
from rdmcore.runs.options import Options
from rdmcore.runs.plan import prepare
from rdmcore.schemes.survey import truncating_share
from rdmcore.window.layout import Layout
from tests.cuda.device_parity import DeviceParity, assert_as_accurate
from tests.molecules import COARSE_DT, DT, exact, molecule, pulse
from tests.synthetic import PULSE, STEP, synthetic

pytestmark = pytest.mark.slow  # Every test here needs the stand-in to be compiled.

TRUNCATED = {"delay": 4, "stride": 1, "r_tol": 1e-4, "tolerance": np.inf, "steps": 40}
ALWAYS = rdmcore.SinePulse(0.4, 1.3, cycles=9999)


def run(backend="cuda", **options):
    given = {"system": synthetic(3), "field": PULSE, "dt": STEP, "steps": 260}
    return rdmcore.propagate(backend=backend, **given | {"delay": 20, "stride": 3} | options).rdm


def set_gpu_seconds(monkeypatch, seconds):
    monkeypatch.setattr(CudaBackend, "least_seconds", 0.0)
    monkeypatch.setattr(CudaBackend, "seconds", lambda _, work, __: seconds(work))


@pytest.mark.usefixtures("device")
class TestStandIn(DeviceParity):
    backend = "cuda"


@pytest.mark.usefixtures("device", "steady_on_device")
@pytest.mark.parametrize(
    ("name", "basis", "dt", "steps", "delay", "stride", "condition", "loses_rank"),
    [
        ("HeH+", "6-31g", DT, 700, 36, 5, 1e5, False),
        ("HeH+", "6-31g", DT, 300, 47, 1, 1e9, False),
        ("H2", "6-31g", COARSE_DT, 700, 32, 7, 1e5, True),
        ("H2", "6-31g**", COARSE_DT, 80, 58, 1, 1e4, False),
        ("H4", "sto-3g", COARSE_DT, 240, 42, 5, 1e3, False),
    ],
)
def test_ill_conditioned_molecules(name, basis, dt, steps, delay, stride, condition, loses_rank):
    result = assert_as_accurate(
        molecule(name, basis), pulse(name), exact(name, basis, dt, steps), dt=dt, steps=steps,
        delay=delay, stride=stride,
    )  # fmt: skip
    assert np.nanmax(result.condition) > condition
    assert (result.rank[-1] < result.unknowns) == loses_rank


def test_the_papers_largest_case_takes_few_factors_waits_and_launches(device):
    given = {"system": molecule("HeH+", "6-31g"), "field": pulse("HeH+"), "dt": DT}
    rdm = run(**given, steps=20_000, delay=160, stride=5)
    driven = int(5 * 2 * np.pi / 0.9 / DT)
    assert np.abs(rdm - exact("HeH+", "6-31g").rdm).max() < 1e-12
    assert 0 < device.counter("geqrf") <= driven / 100
    assert device.counter("waits") <= driven / 100
    assert device.counter("launches") <= 8_000
    assert device.counter("geqrfBatched") == device.counter("syev") == 0


def counted(device, name, **options):
    device.reset()
    run(**options)
    return device.counter(name)


@pytest.mark.parametrize("lags", ["aligned", "paper"])
def test_the_work_for_a_driven_window_does_not_grow_with_the_delay(device, lags):
    def flops(delay):
        options = {"field": ALWAYS, "delay": delay, "stride": 2, "lags": lags}
        few, many = (counted(device, "flops", steps=2 * delay + n, **options) for n in (321, 641))
        return many - few

    assert flops(159) < 1.02 * flops(19)


def test_groups_allocate_nothing_wait_once_and_keep_a_triangle_that_serves(device):
    options = {"field": ALWAYS, "delay": 19, "stride": 3}
    for name, each in (("malloc", 0), ("waits", 1), ("geqrf", 0)):
        few, many = (counted(device, name, steps=60 * n - 1, **options) for n in (2, 7))
        assert many - few == 5 * each


def test_a_field_free_stretch_takes_many_steps_for_each_launch(device, monkeypatch, request):
    options = {"field": rdmcore.ConstantField(0.2), "steps": 3000}
    assert counted(device, "launches", **options) == 0  # It is small, so the host takes it.
    request.getfixturevalue("steady_on_device")
    assert 0 < counted(device, "launches", **options) < 150


def test_truncating_windows_are_decomposed_in_batches(device):
    options = TRUNCATED | {"field": ALWAYS, "steps": 300, "r_tol": 1e-3}
    assert np.abs(run(**options) - run("cpu", **options)).max() < 1e-8
    assert 0 < device.counter("syevBatched") < 20
    assert device.counter("geqrfBatched") > 0


@pytest.mark.usefixtures("steady_on_device")
@pytest.mark.parametrize("options", [{}, {"lags": "paper"}, {"method": "pure"}, TRUNCATED])
def test_the_routes_of_large_windows_agree_and_wait_often_enough_for_ctrl_c(device, options):
    device.treat_as_large(flops_between_waits=1e5)
    assert np.abs(run(**options) - run("cpu", **options)).max() < 1e-9
    assert device.counter("potrfBatched") == 0 < device.counter("potrf")
    if options is not TRUNCATED:  # Eigenproblems go in batches of their own.
        assert device.counter("longest queue") < 1e6 < device.counter("flops") / 5  # About one QR.


def test_a_few_tall_windows_are_not_factored_as_a_batch(device):
    run(field=ALWAYS, steps=300 + 125, delay=299, stride=1, r_tol=1e-2, tolerance=np.inf)
    assert device.counter("geqrfBatched") == 0
    assert device.counter("geqrf") >= 126  # The last 64 at once.


@pytest.mark.usefixtures("steady_on_device")
@pytest.mark.parametrize("fault", ["syev at zero", "wrong eigenvalue"])
def test_eigenproblems_that_go_wrong_are_shifted_and_solved_alone(device, fault):
    options = TRUNCATED | {"steps": 220}
    expected, calls = run(**options), device.counter("syev")
    device.reset()
    device.inject(fault)
    assert np.abs(run(**options) - expected).max() < 1e-9
    assert device.counter("syev") > 3 * calls


@pytest.mark.usefixtures("steady_on_device")
@pytest.mark.parametrize("is_large", [False, True])
@pytest.mark.parametrize(
    "options", [{}, {"lags": "paper"}, {"method": "pure"}, TRUNCATED | {"steps": 220}]
)
def test_no_kernel_depends_on_the_order_of_its_threads(device, options, is_large):
    if is_large:
        device.treat_as_large(flops_between_waits=1e7)
    given = {"dt": STEP, "steps": 260, "delay": 20, "stride": 3, "backend": "cuda"} | options
    backwards = rdmcore.propagate(synthetic(3), PULSE, **given)
    device.inject("forwards")
    forwards = rdmcore.propagate(synthetic(3), PULSE, **given)
    for name in ("rdm", "residual", "condition", "error_estimate"):
        np.testing.assert_array_equal(getattr(forwards, name), getattr(backwards, name))


def test_a_window_whose_cholesky_factor_fails_ends_its_group(device):
    expected, groups = run(), device.counter("geqrf")
    for window in (0, 1, 17, 62, 63, 70):
        device.reset()
        device.inject("potrf", after=window, times=1)
        assert np.abs(run() - expected).max() < 1e-13
        assert device.counter("geqrf") > groups


def test_a_window_that_fails_alone_gets_its_own_factor(device):
    expected = run()
    device.reset()
    device.inject("potrf", times=63 + 3)  # The first group, and then its first round.
    assert np.abs(run() - expected).max() < 1e-13
    assert device.counter("geqrf") >= 2 + 3 + 1


@pytest.mark.parametrize(
    ("routine", "options", "message"),
    [
        ("syev", TRUNCATED, "did not converge"),
        ("potrf", TRUNCATED, "r_tol is too small"),
        ("geqrf", {}, "geqrf rejected its argument 4"),
        ("geqrfBatched", TRUNCATED | {"steps": 150, "delay": 2}, "geqrfBatched rejected"),
    ],
)
def test_a_failed_routine_raises(device, routine, options, message):
    device.inject(routine)
    with pytest.raises(RuntimeError, match=message):
        run(**options)


@pytest.mark.usefixtures("steady_on_device")
@pytest.mark.parametrize("options", [{}, {"lags": "paper"}, TRUNCATED])
def test_less_memory_shrinks_the_groups_until_one_window_does_not_fit(device, options):
    expected, capacity = run(**options), device.counter("peak")
    launches = [device.counter("launches")]
    with pytest.raises(MemoryError, match="GPU"):  # noqa: PT012
        while True:
            device.reset(capacity := capacity * 2 // 3)
            assert np.abs(run(**options) - expected).max() < 1e-9
            launches.append(device.counter("launches"))
    assert launches[-1] > 2 * launches[0]
    assert capacity < 800_000  # The segment's values take a third of that, and a window a third.


def test_concurrent_runs_share_a_device_that_holds_one(device):
    device.reset(capacity=1_500_000)
    expected = run(threads=1)
    with ThreadPoolExecutor(4) as pool:
        for rdm in pool.map(lambda _: run(threads=1), range(8)):
            np.testing.assert_array_equal(rdm, expected)


def test_what_cannot_fit_is_refused_before_it_starts(device):
    work = planned(synthetic(3), steps=99, delay=20).work
    with pytest.raises(ValueError, match=r'at most 18,000 unknowns, got 18,495.*backend="cpu"'):
        CudaBackend().require_supported(work._replace(unknowns=18_495))
    device.reset(capacity=10**7)
    devices._device.cache_clear()
    with pytest.raises(MemoryError, match=r"GB on the GPU, which has 0\.01 GB"):
        run(system=synthetic(7, 24))
    assert device.counter("malloc") == 0


def test_auto_leaves_a_window_beyond_32_bits_to_the_cpu(device):
    device.reset(capacity=2**38)
    plan = planned(synthetic(7, 24), steps=3000, delay=24, stride=10)
    for blocks, name in ((38_000, "cuda"), (39_000, "cpu")):  # 2 · 48 · 575 · 38,904 is 2³¹.
        work = plan.work._replace(layout=Layout(blocks, 1, 1), driven=10**6)
        assert fastest(plan.backends, work, plan.execution)[0].name == name
    with pytest.raises(ValueError, match=r'got 1,076,400,000 with delay=38999.*backend="cpu"'):
        CudaBackend().require_supported(work)


def test_a_workspace_beyond_32_bits_is_a_failure_that_auto_survives(device, monkeypatch):
    set_gpu_seconds(monkeypatch, lambda work: 0.0)
    device.inject("overflowing workspace")
    with pytest.warns(UserWarning, match='too large for cuSOLVER.*goes on with backend="cpu"'):
        np.testing.assert_array_equal(run("auto"), run("cpu"))


def test_the_least_memory_is_that_of_one_truncating_window(device):
    options = {"system": synthetic(7, 24), "steps": 4, "delay": 3, "stride": 1, "tolerance": np.inf}
    run(**options, field=ALWAYS)
    assert device.counter("syev") > 0
    predicted = cuda_cost.least_device_bytes(planned(**options).work)
    assert predicted == pytest.approx(device.counter("peak"), rel=0.08)


@pytest.mark.usefixtures("steady_on_device")
@pytest.mark.parametrize("options", [{}, TRUNCATED])
def test_a_failed_allocation_shrinks_or_raises_and_leaks_nothing(device, options):
    expected, survived = run(**options), 0
    for allocation in range(device.counter("malloc")):
        device.reset()
        device.inject("malloc", after=allocation, times=1)
        try:
            assert np.abs(run(**options) - expected).max() < 1e-9
            survived += 1
        except MemoryError as error:
            assert "GPU is out of memory" in str(error)  # noqa: PT017
        assert device.held() == 0
    assert survived >= 3


@pytest.mark.usefixtures("steady_on_device")
@pytest.mark.parametrize(
    "options",
    [
        {"steps": 7, "delay": 4, "keep_state": True},
        {"steps": 4, "delay": 0},
        {"steps": 40, "delay": 1, "field": rdmcore.ConstantField(0.2)},
    ],
)
def test_every_status_is_checked(device, options):
    options = {"system": synthetic(2), "stride": 1, "tolerance": np.inf} | options
    run(**options)
    for call in range(counted(device, "any", **options)):
        device.reset()
        device.inject("any", after=call, times=1)
        with pytest.raises(RuntimeError, match="failed on the GPU"):
            run(**options)
        assert (device.held(), device.violations) == (0, "")


def planned(system, **options):
    options = Options.named({"dt": STEP, "threads": 1} | options)
    return prepare(system, ALWAYS, options)


def chosen(*arguments, **options):
    return planned(*arguments, **options).backend.name


def seconds(**options):
    plan = planned(**options)
    return CudaBackend().seconds(plan.work, plan.execution) - cuda_cost.COLD_START_SECONDS


def test_auto_takes_the_gpu_where_it_is_predicted_twice_as_fast(device):
    large = {"system": synthetic(7, 24), "steps": 3000, "delay": 24, "stride": 10}
    assert chosen(**large) == "cuda"
    fast = seconds(**large)
    assert chosen(synthetic(3), steps=3000, delay=20, stride=3) == "cpu"
    assert chosen(synthetic(4), steps=3000, delay=4, stride=1) == "cpu"  # It truncates.
    device.inject("slow doubles")
    devices._device.cache_clear()
    assert 30 < seconds(**large) / fast < 33
    device.reset()
    devices._device.cache_clear()
    work = planned(**large).work
    assert CudaBackend().is_free(work)
    device.reset(capacity=10**7)  # Another program has taken the rest.
    assert not CudaBackend().is_free(work)
    device.inject("driver")
    assert chosen(**large) == "cpu"


@pytest.fixture
def usual_core(monkeypatch):
    """The CPU's predicted speed, whatever instructions this machine has."""
    monkeypatch.setattr("rdmcore.backends.cpu.flop_rate", lambda *_: 2e10)


@pytest.mark.usefixtures("usual_core")
def test_each_gpu_is_charged_its_start_until_it_has_been_used(device):
    device.reset(devices=2)
    medium = {"system": synthetic(7, 24), "steps": 500, "delay": 24, "stride": 10}
    assert 0.5 < planned(**medium, backend="cpu").seconds < 4
    assert chosen(**medium) == "cpu"
    cold = planned(**medium, backend="cuda").seconds
    run(field=rdmcore.ConstantField(0.2))  # The host takes all of it.
    assert chosen(**medium) == "cpu"
    run(steps=70)
    assert chosen(**medium) == "cuda"
    assert cold - planned(**medium, backend="cuda").seconds == pytest.approx(1.9)
    with devices.use_device(1):
        assert chosen(**medium) == "cpu"


@pytest.mark.usefixtures("usual_core")
def test_auto_leaves_the_truncating_tails_of_a_gaussian_pulse_to_the_cpu(device):
    run(steps=70)  # The GPU's start is paid.
    system = molecule("H2", "6-31g")
    gaussian = rdmcore.GaussianPulse(0.5, 1.5, center=30, width=5)
    options = {"dt": DT, "steps": 12_000, "delay": 60, "stride": 5, "method": "constrained"}
    options |= {"threads": 1, "tolerance": np.inf}
    assert rdmcore.predict_cost(system, ALWAYS, **options).backend == "cuda"
    assert rdmcore.predict_cost(system, gaussian, **options).backend == "cpu"
    result = rdmcore.propagate(system, gaussian, **options)
    assert result.backend == "cpu"

    plan = prepare(system, gaussian, Options.named(options))
    assert plan.backend.name == "cuda"  # Before any window has been sampled.
    needs_svd = (result.rank < result.unknowns) | (result.condition > 1e10)
    share = needs_svd[result.start :][: plan.work.driven].mean()
    assert 0.2 < share < 0.8
    assert truncating_share(plan.scheme, plan.layout, plan.execution) == pytest.approx(
        share, abs=0.1
    )


@pytest.mark.parametrize("method", ["constrained", "pure"])
@pytest.mark.parametrize(("r_tol", "backend"), [(1e-12, "cuda"), (0.3, "cpu")])
def test_truncation_changes_the_back_end_and_not_the_window(
    device, monkeypatch, method, r_tol, backend
):
    set_gpu_seconds(monkeypatch, lambda work: 1e3 if work.truncating else 0.0)
    options = {"dt": STEP, "steps": 150, "method": method, "r_tol": r_tol}
    with recorded_warnings():
        auto = rdmcore.propagate(synthetic(3), ALWAYS, **options)
        cpu = rdmcore.propagate(synthetic(3), ALWAYS, backend="cpu", **options)
    assert (auto.backend, auto.delay, auto.stride) == (backend, cpu.delay, cpu.stride)


def test_the_summary_says_where_auto_ran(device, monkeypatch):
    set_gpu_seconds(monkeypatch, lambda work: 0.0)
    result = rdmcore.propagate(synthetic(3), PULSE, dt=STEP, steps=99, delay=20, stride=3)
    assert result.backend == "cuda"
    assert "cuda" in repr(result)
    assert device.counter("launches") > 0


def test_auto_finishes_on_the_cpu_if_the_gpu_fails(device, monkeypatch):
    set_gpu_seconds(monkeypatch, lambda work: 0.0)
    device.inject("malloc", after=3)
    options = {"dt": STEP, "steps": 99, "delay": 20, "stride": 3}
    with pytest.warns(UserWarning, match='out of memory.*goes on with backend="cpu"'):
        result = rdmcore.propagate(synthetic(3), PULSE, **options)
    assert result.backend == "cpu"
    expected = rdmcore.propagate(synthetic(3), PULSE, backend="cpu", **options)
    np.testing.assert_array_equal(result.rdm, expected.rdm)


def test_a_device_can_be_chosen(device):
    device.reset(devices=3)
    with devices.use_device(2):
        run()
    assert device.counter("launches on 2") == device.counter("launches") > 0
    assert device.module.current_device() == 0
    with pytest.raises(ValueError, match="number of GPUs, 3, got 3"), devices.use_device(3):
        pass


def test_a_run_on_a_chosen_device_survives_the_first_being_taken(device):
    device.reset(devices=2)
    device.inject("first device taken")

    def work():
        with devices.use_device(1):
            return run(steps=70)

    with ThreadPoolExecutor(1) as pool:
        assert np.abs(pool.submit(work).result() - run("cpu", steps=70)).max() < 1e-12


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_a_forked_process_has_no_gpu_even_if_the_runtime_still_answers(device):
    assert device.module.unavailable_reason() == ""
    if (child := os.fork()) == 0:
        status = 1
        try:
            status = int('"spawn"' not in device.module.unavailable_reason())
        finally:
            os._exit(status)
    assert os.waitpid(child, 0)[1] == 0


def test_workers_spread_over_the_devices(device, monkeypatch, tmp_path):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    device.reset(devices=3)
    together = threading.Barrier(6)

    def work(_):
        with devices.own_device():
            run(steps=70)
            together.wait(60)
            return device.module.current_device()

    with ThreadPoolExecutor(6) as pool:
        assert sorted(pool.map(work, range(6))) == [0, 0, 1, 1, 2, 2]
    assert len({device.counter(f"launches on {index}") for index in range(3)}) == 1


def test_ctrl_c_releases_everything(device, monkeypatch):
    held = []

    def interrupt(self, finished):
        held.append(device.counter("resources"))
        if held[-1]:
            raise KeyboardInterrupt

    monkeypatch.setattr(Progress, "reach", interrupt)
    with pytest.raises(KeyboardInterrupt):
        run(system=synthetic(4), field=ALWAYS, steps=99_999)
    assert held[-1] > 0
    assert device.counter("resources") == 0


def test_an_old_device_a_fork_and_a_missing_driver_are_named(device, capsys):
    rdmcore.show_config()
    assert "available: host stand-in" in capsys.readouterr().out
    device.inject("volta")
    with pytest.raises(rdmcore.BackendUnavailableError, match=r"capability 7\.5"):
        run()
    device.inject("fork")
    with pytest.raises(rdmcore.BackendUnavailableError, match='"spawn"'):
        run()
    device.inject("driver")
    with pytest.raises(rdmcore.BackendUnavailableError, match="no NVIDIA driver"):
        run()


def test_the_stand_in_rejects_a_host_pointer_and_starts_memory_as_nan(device):
    library, stream, memory = device.library, ctypes.c_void_p(), ctypes.c_void_p()
    host, size, to_host = np.zeros(4), ctypes.c_size_t(32), 2
    address = ctypes.c_void_p(host.ctypes.data)
    library.cudaStreamCreateWithFlags(ctypes.byref(stream), 0)
    library.cudaMalloc(ctypes.byref(memory), size)
    assert library.cudaMemcpyAsync(address, memory, size, to_host, stream) == 0
    assert not host.any()  # Nothing happens before a wait.
    library.cudaStreamSynchronize(stream)
    assert np.isnan(host).all()
    assert library.cudaMemcpyAsync(address, address, size, to_host, stream) != 0
    assert "host pointer" in device.violations
    library.cudaDeviceSynchronize()
    library.cudaFree(memory)
    library.cudaStreamDestroy(stream)
    device.reset()


def test_a_planted_transposition_is_caught(builder, monkeypatch):
    planted = builder.build_with_mistake("blocks.cpp", "kAdjoint", "kTransposed")
    monkeypatch.setitem(sys.modules, "rdmcore._cuda", planted.module)
    with pytest.raises(AssertionError):
        TestStandIn().test_agrees_with_the_cpu((2,), 8, 20, 3, 200)


def test_a_planted_leading_dimension_is_caught(builder, monkeypatch):
    planted = builder.build_with_mistake("blocks.cpp", "{applied_, height}", "{applied_, n}")
    monkeypatch.setitem(sys.modules, "rdmcore._cuda", planted.module)
    with pytest.raises(RuntimeError, match="CUBLAS_STATUS_INVALID_VALUE"):
        run()
    assert "leading dimension" in planted.violations
