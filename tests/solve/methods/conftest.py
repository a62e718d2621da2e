import pytest

from ensemble.solve.backends import devices


@pytest.fixture
def backend(request, monkeypatch):
    """A back end's name. `cuda` runs on a simulated GPU."""
    if request.param == "cuda":
        monkeypatch.setenv("ENSEMBLE_SIMULATE_GPU", "1")
        monkeypatch.setattr(devices, "_faults", [])
    return request.param
