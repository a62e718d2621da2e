import jax
import pytest

from ensemble.solve.backends import backend, devices, stand_in


class WatchedDriver(stand_in.StandIn):
    """Keeps each launch's stream and number of threads. `before_launch` may give an error code in its place."""

    def __init__(self, **hardware):
        super().__init__(**hardware)
        self.launches = []
        self.before_launch = self.after_launch = lambda threads, arguments: None

    def cuLaunchKernel(self, f, gridDimX, gridDimY, gridDimZ, blockDimX, *rest):
        threads, stream, arguments = gridDimX * blockDimX, rest[3], rest[4][0]
        if error := self.before_launch(threads, arguments):
            return (stand_in.CUresult[error],)
        self.launches.append((stream, threads))
        reply = super().cuLaunchKernel(f, gridDimX, gridDimY, gridDimZ, blockDimX, *rest)
        self.after_launch(threads, arguments)
        return reply


@pytest.fixture(autouse=True)
def no_earlier_fault(monkeypatch):
    """These tests say for themselves whether there is a GPU, and a fault in one is forgotten by the next."""
    monkeypatch.delenv("ENSEMBLE_SIMULATE_GPU", raising=False)
    monkeypatch.setattr(devices, "_faults", [])


@pytest.fixture
def gpu(monkeypatch):
    """Simulates GPUs, and gives their driver. No kernel has been loaded or trusted yet."""
    monkeypatch.setenv("ENSEMBLE_SIMULATE_GPU", "1")
    monkeypatch.setattr(stand_in, "DRIVER", driver := WatchedDriver())
    assert len(jax.local_devices(backend="cpu")) == 2
    backend.compile_kernel.cache_clear()
    yield driver
    backend.compile_kernel.cache_clear()
