"""Compiled code on disk: found again when it is the same, and never when it is not."""

import os

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import ensemble
from ensemble.solve.backends import kept, simd
from ensemble.solve.backends.backend import compile_kernel


@pytest.fixture
def compiled(tmp_path, monkeypatch):
    """The programs that were really compiled, with the cache in `tmp_path`."""
    monkeypatch.setenv("ENSEMBLE_CACHE", str(tmp_path))
    programs, plain = [], simd._compile
    monkeypatch.setattr(simd, "_compile", lambda program, *rest: programs.append(program) or plain(program, *rest))
    return programs


def decay(rate):
    """A new function each time, as in a new process."""
    return ensemble.define_model(params={"k": 1.0}, states={"x": 1.0})(lambda t, y, p: [-p.k * rate(y.x)])


def final(model):
    compile_kernel.cache_clear()
    return ensemble.evaluate(model, {"k": [1.0]}, {"x": "final(x)"}, t_end=1, dt=0.01)["x"].item()


def test_the_same_arithmetic_is_compiled_once(compiled):
    assert [final(decay(lambda x: jnp.where(x > 0, 2 * x, 0.0))) for _ in range(2)] == pytest.approx([np.exp(-2)] * 2)
    assert len(compiled) == 1


@pytest.mark.parametrize("written", [lambda c: lambda x: c * x, lambda c: lambda x: (np.array([c, 0.0]) * x).sum()])
def test_another_constant_in_the_users_function_is_seen(compiled, written):
    first, second = (final(decay(written(c))) for c in (1.0, 1.0 + 1e-9))
    assert (first - second) / first == pytest.approx(1e-9, rel=1e-3)


def test_a_function_with_its_own_derivative_is_not_kept(compiled, tmp_path):
    same = jax.custom_jvp(lambda x: x)
    same.defjvps(lambda tangent, *_: tangent)
    assert final(decay(same)) == pytest.approx(np.exp(-1))
    assert not list(tmp_path.iterdir())


def test_a_global_that_changes_in_one_process_misleads_no_other(compiled):
    scale = [1.0]
    model = decay(lambda x: scale[0] * x)
    ensemble.evaluate(model, {"k": [1.0]}, {"x": "max(x)"}, t_end=1, dt=0.01)
    scale[0] = 2.0
    assert final(model) == pytest.approx(np.exp(-2))
    assert final(decay(lambda x: 1.0 * x)) == pytest.approx(np.exp(-1))


def test_other_source_finds_nothing(compiled, monkeypatch):
    final(decay(lambda x: x))
    monkeypatch.setattr(kept, "_SOURCE", "another")
    final(decay(lambda x: x))
    assert len(compiled) == 2


@pytest.mark.parametrize("damage", [lambda b: b"", lambda b: b[:-9], lambda b: b[:200] + bytes([b[200] ^ 1]) + b[201:]])
def test_a_damaged_entry_is_compiled_again(compiled, tmp_path, damage):
    final(decay(lambda x: x))
    (entry,) = tmp_path.iterdir()
    entry.write_bytes(damage(entry.read_bytes()))
    assert [final(decay(lambda x: x)) for _ in range(2)] == pytest.approx([np.exp(-1)] * 2)
    assert len(compiled) == 2


def test_an_entry_under_anothers_name_is_not_used(compiled, tmp_path):
    assert kept.kept("a", lambda: b"first") == b"first"
    (first,) = tmp_path.iterdir()
    first.rename(kept._path("b"))
    assert kept.kept("b", lambda: b"second") == b"second"


def test_only_our_oldest_entries_make_room(compiled, tmp_path, monkeypatch):
    monkeypatch.setattr(kept, "MOST_ENTRIES", 2)
    (tmp_path / "notes.txt").write_text("mine")
    for age, key in enumerate("abc"):
        kept.kept(key, key.encode)
        os.utime(kept._path(key), (age, age))
    assert {path.name for path in tmp_path.iterdir()} == {"notes.txt", kept._path("b").name, kept._path("c").name}


@pytest.mark.skipif(os.name != "posix", reason="needs POSIX permissions")
def test_a_folder_that_cannot_be_made_or_that_others_can_write_is_passed_over(compiled, tmp_path, monkeypatch):
    tmp_path.chmod(0o777)
    assert (kept.kept("a", lambda: b"made"), list(tmp_path.iterdir())) == (b"made", [])
    (tmp_path / "file").touch()
    monkeypatch.setenv("ENSEMBLE_CACHE", str(tmp_path / "file" / "below"))
    assert kept.kept("a", lambda: b"made") == b"made"
