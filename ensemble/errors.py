"""The two ways a study can stop, and the wording that their messages share."""

import difflib
import importlib
from collections.abc import Iterable
from types import ModuleType


class InputError(ValueError):
    """The input is at fault. The message names the key or file, the cause and the remedy; the command exits with 2."""


class RunError(RuntimeError):
    """The input was well formed, but no trustworthy result came of it; the command exits with 1."""


def listed(names: Iterable[object], most: int = 20) -> str:
    """Names joined by commas, cut short when there are many."""
    names = list(names)
    rest = f" and {len(names) - most} more" if len(names) > most else ""
    return ", ".join(map(str, names[:most])) + rest


def shortened(value: object, most: int = 60) -> str:
    """A user's value, quoted for a message."""
    text = repr(value)
    return text if len(text) <= most else text[: most - 1] + "…"


def unknown(key: str, what: str, name: object, known: Iterable[str]) -> InputError:
    """The error for a name that is none of `known`, with the nearest one that is."""
    known = list(known)
    by_folded = {candidate.casefold(): candidate for candidate in known}
    nearest = difflib.get_close_matches(str(name).casefold(), by_folded, n=1, cutoff=0.5)
    guess = f" Did you mean `{by_folded[nearest[0]]}`?" if nearest else ""
    choices = f" Known: {listed(known)}." if known else " There are none."
    return InputError(f"{key}: unknown {what} `{str(name)[:80]}`.{guess}{choices}")


def import_extra(module: str, extra: str, purpose: str) -> ModuleType:
    """Import an optional dependency, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise InputError(
            f"{purpose} needs the `{extra}` extra. In the clone of epi-ensemble, run: pip install '.[{extra}]'"
        ) from error
