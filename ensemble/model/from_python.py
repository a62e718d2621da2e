"""A model from the user's own Python file."""

import functools
import sys
from pathlib import Path

from ensemble.errors import InputError, listed, unknown
from ensemble.files.text import read_bytes
from ensemble.model.dynamics import describe_fault
from ensemble.model.model import Model

MAX_BYTES = 4 * 2**20


def model_from_python(path: Path, name: str) -> Model:
    """The model called `name` in the file, or its only model if `name` is empty."""
    found = _run(path.resolve(), read_bytes(path, MAX_BYTES))
    models = {label: value for label, value in found.items() if isinstance(value, Model)}
    if name in models:
        return models[name]
    if name in found or not models:
        raise InputError(
            f"{path}: `{name or 'the function'}` is not a model. Put @ensemble.define_model(...) above it."
        )
    if name:
        raise unknown(str(path), "model", name, models)
    if len(models) > 1:
        raise InputError(f"{path}: holds several models ({listed(models)}). Name one, as {path.name}:NAME.")
    return next(iter(models.values()))


@functools.lru_cache(maxsize=32)
def _run(path: Path, source: bytes) -> dict[str, object]:
    """The file's globals. An unchanged file gives the same functions again, so their compiled code is reused."""
    import jax

    try:
        code = compile(source, path, "exec")
    except (SyntaxError, ValueError) as error:
        raise InputError(f"{path}: not valid Python: {error}") from None
    # No importable module has this name, so cloudpickle sends the functions themselves to workers.
    namespace: dict[str, object] = {"__name__": "__main__.model", "__file__": str(path)}
    sys.path.insert(0, str(path.parent))
    try:
        with jax.enable_x64(True):  # or the file's own jnp constants would lose half their digits
            exec(code, namespace)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    except Exception as error:
        raise InputError(describe_fault(error, code)) from error
    finally:
        sys.path.remove(str(path.parent))
    return namespace
