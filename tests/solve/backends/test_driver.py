"""Our calls against the real cuda-bindings, and the stand-in against what the real driver is documented to do."""

import ctypes
import inspect
import textwrap
import threading
from types import SimpleNamespace

import numpy as np
import pytest

from ensemble.solve.backends import stand_in
from ensemble.solve.backends.cuda import compiled
from ensemble.solve.backends.devices import DeviceError
from ensemble.solve.backends.driver import Driver
from ensemble.solve.codegen.thread import ARCHITECTURES, Image
from tests.solve.backends.programs import Scaling

FUNCTIONS = [name for name in vars(stand_in.StandIn) if name.startswith("cu")]


@pytest.fixture
def bindings():
    return pytest.importorskip("cuda.bindings.driver")


def image(architecture=80):
    return compiled(Scaling(), ("x",), "float64", architecture).image


def launch(api, driver, kernel):
    """Multiply three draws by 2, on the buffers and stream that JAX would lend."""
    buffers = [np.arange(3.0), np.array([2.0]), np.zeros(2), np.array([-1]), np.array([3]), np.zeros(3)]

    def callback(context, *lent):
        pointers = [ctypes.c_void_p(buffer.__cuda_array_interface__["data"][0]) for buffer in lent]
        numbers = [ctypes.c_longlong(1), ctypes.c_longlong(3), ctypes.c_double(2)]
        driver.launch(kernel, 1, 128, context.stream, pointers + numbers)

    api.as_on_gpu(callback, 0)(None, *buffers)
    return buffers[-1].tolist()


@pytest.mark.parametrize("name", FUNCTIONS)
def test_the_stand_in_has_the_real_signatures(bindings, name):
    ours, real = getattr(stand_in.StandIn(), name), getattr(bindings, name)
    assert list(inspect.signature(ours).parameters) == list(inspect.signature(real).parameters)
    returned = textwrap.dedent(real.__doc__.split("CUresult\n")[-1].split("See Also")[0]).splitlines()
    results = [line for line in returned if " : " in line and not line.startswith(" ")]
    assert len(ours(*[1] * len(inspect.signature(real).parameters))) == 1 + len(results)


def test_the_stand_in_has_the_real_codes(bindings):
    for ours in (stand_in.CUresult, stand_in.CUdevice_attribute):
        real = getattr(bindings, ours.__name__)
        assert [(real(int(code)).name, int(getattr(real, code.name))) for code in ours] == [(c.name, c) for c in ours]


def test_the_real_bindings_accept_our_arguments(bindings):
    """They convert a call's arguments before they look for the driver, so a wrong one is a TypeError even here."""
    try:
        bindings.cuDriverGetVersion()
        pytest.skip("a real driver would act on the stand-in's handles")
    except RuntimeError:
        api, called = stand_in.StandIn(), set()

    def through_both(name):
        def call(*args):
            with pytest.raises(RuntimeError):
                getattr(bindings, name)(*args)
            called.add(name)
            plain = [int(arg) if isinstance(arg, bindings.CUstream) else arg for arg in args]
            status, *results = getattr(api, name)(*plain)
            return bindings.CUresult(int(status)), *results

        return call

    types = {name: getattr(bindings, name) for name in ("CUstream", "CUdevice_attribute")}
    driver = Driver(SimpleNamespace(**types, **{name: through_both(name) for name in FUNCTIONS}), 0)
    kernel = driver.load(image())
    assert (driver.version, driver.capability, launch(api, driver, kernel)) == ("12.0", 80, [0, 2, 4])
    assert called == set(FUNCTIONS)
    with pytest.raises(DeviceError, match="CUDA_ERROR_INVALID_HANDLE"):
        launch(api, driver, kernel + 1)
    with pytest.raises(DeviceError, match="driver could not be called"):
        Driver(bindings, 0)


@pytest.mark.parametrize("architecture", ARCHITECTURES)
def test_a_driver_for_cuda_11_8_accepts_the_ptx(architecture):
    api = stand_in.StandIn(capability=architecture, version=11080)
    driver = Driver(api, 0)
    assert launch(api, driver, driver.load(image(architecture))) == [0, 2, 4]


@pytest.mark.parametrize(
    ("hardware", "spoil", "error"),
    [
        ({"version": 11010, "capability": 90}, lambda ptx: ptx, "UNSUPPORTED_PTX_VERSION"),
        ({"capability": 75}, lambda ptx: ptx, "INVALID_PTX"),
        ({"capability": 90}, lambda ptx: ptx[:-1], "INVALID_PTX"),
        ({"capability": 90}, lambda ptx: ptx.replace(b"kernel(", b"other("), "NOT_FOUND"),
    ],
)
def test_the_stand_in_refuses_a_module(hardware, spoil, error):
    spoilt = Image(spoil(image(90)))
    spoilt.ir = image(90).ir
    with pytest.raises(DeviceError, match=error):
        Driver(stand_in.StandIn(**hardware), 0).load(spoilt)


def test_the_stand_in_needs_initialising_and_a_context_in_this_thread():
    api, replies = stand_in.StandIn(devices=1), []
    assert api.cuDeviceGet(0) == (api.CUresult.CUDA_ERROR_NOT_INITIALIZED, None)
    api.cuCtxPushCurrent(Driver(api, 0).context)
    other = threading.Thread(target=lambda: replies.append(api.cuModuleLoadData(image())[0]))
    other.start(), other.join()
    replies += [api.cuModuleLoadData(image())[0], api.cuDeviceGet(1)[0]]
    assert [reply.name for reply in replies] == [
        "CUDA_ERROR_INVALID_CONTEXT",
        "CUDA_SUCCESS",
        "CUDA_ERROR_INVALID_DEVICE",
    ]


@pytest.mark.parametrize(
    ("position", "change", "error"),
    [
        (0, lambda kernel: kernel + 1, "INVALID_HANDLE"),
        (1, lambda blocks: 0, "INVALID_VALUE"),
        (1, lambda blocks: 2**31, "INVALID_VALUE"),
        (2, lambda blocks: 65536, "INVALID_VALUE"),
        (4, lambda threads: 2 * threads, "INVALID_VALUE"),
        (8, lambda stream: stream + 1, "INVALID_HANDLE"),
        (9, lambda given: (given[0], (*given[1][:-1], ctypes.c_int)), "INVALID_VALUE"),
        (9, lambda given: (given[0][:-1], given[1][:-1]), "INVALID_VALUE"),
        (9, lambda given: ((8, *given[0][1:]), given[1]), "cuStreamSynchronize with CUDA_ERROR_ILLEGAL_ADDRESS"),
    ],
)
def test_the_stand_in_refuses_a_launch(position, change, error):
    api = stand_in.StandIn()
    driver, plain = Driver(api, 0), api.cuLaunchKernel
    api.cuLaunchKernel = lambda *args: plain(*args[:position], change(args[position]), *args[position + 1 :])
    with pytest.raises(DeviceError, match=error):
        launch(api, driver, driver.load(image()))
    assert api.thread.contexts == []


def test_a_kernel_belongs_to_the_gpu_that_loaded_it():
    api = stand_in.StandIn()
    with pytest.raises(DeviceError, match="INVALID_HANDLE"):
        launch(api, Driver(api, 0), Driver(api, 1).load(image()))
