import pytest

import ensemble


@pytest.fixture(scope="session")
def attraction():
    """The `attraction` part of the summary, and the whole result under `result`. Other keywords are study keys."""
    pytest.importorskip("cvxpy")

    def run(model, own=None, **keys):
        result = ensemble.attraction(model, attraction=own or {}, **{"n": 64} | keys)
        return result.summary["attraction"] | {"result": result}

    return run
