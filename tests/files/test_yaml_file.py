import pytest
from hypothesis import given
from hypothesis import strategies as st

from ensemble import InputError
from ensemble.files.yaml_file import MAX_BYTES, dump_yaml, parse_yaml, read_yaml


def test_numbers_and_names_are_what_a_modeller_means():
    found = parse_yaml("{a: 1e-3, b: 1/7, NO: on, on: 1_000, lambda: 010, d: 2020-03-01, e: 1:30, f: null}", "f")
    assert found == {
        "a": 1e-3,
        "b": "1/7",
        "NO": "on",
        "on": 1000,
        "lambda": "010",
        "d": "2020-03-01",
        "e": "1:30",
        "f": None,
    }


def test_a_call_keeps_its_commas_inside_brackets():
    assert parse_yaml("{a: where(t < 2, min(x, y), 0), b: [at(I, 3), 2]}", "f") == {
        "a": "where(t < 2, min(x, y), 0)",
        "b": ["at(I, 3)", 2],
    }


def test_anchors_and_merges_work():
    assert parse_yaml("a: &base {x: 1, y: 2}\nb: {<<: *base, y: 3}", "f")["b"] == {"x": 1, "y": 3}


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"])
def test_every_unicode_encoding_reads_the_same(tmp_path, encoding):
    (path := tmp_path / "a.yaml").write_bytes("name: x\r\nβ: 0.5\r\n".encode(encoding))
    assert read_yaml(path) == {"name": "x", "β": 0.5}


def test_a_code_page_is_harmless_in_a_comment_and_refused_in_a_name(tmp_path):
    (path := tmp_path / "a.yaml").write_bytes("# Kärnten\nn: 1".encode("cp1252"))
    assert read_yaml(path) == {"n": 1}
    path.write_bytes("µ: 1".encode("cp1252"))
    with pytest.raises(InputError, match=r"line 1.*UTF-8"):
        read_yaml(path)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a: 1\nb: 2\na: 3", "line 3: `a` is given twice"),
        ("a: {beta: 0,5}", "decimals with a point"),
        ("a:\n\tb: 1", "spaces, not tabs"),
        ("a: !!python/object/apply:os.getcwd []", "tags"),
        ("a: 1\n---\nb: 2", "second document"),
        ("a: &x [*x]", "no anchor"),
        ("a: {b: max(I}", "never closed"),
        ("a: " + "[" * 50 + "]" * 50, "nested deeper"),
        (
            "a0: &a0 [1]\n" + "".join(f"a{i + 1}: &a{i + 1} [{f'*a{i}, ' * 10}]\n" for i in range(12)),
            "aliases included",
        ),
        ("", "empty"),
        ("#" * MAX_BYTES + "\n", "limit of 4 MB"),
    ],
    ids=lambda value: value[:20],
)
def test_bad_files_are_refused_with_their_cause(tmp_path, text, message):
    (path := tmp_path / "a.yaml").write_text(text)
    with pytest.raises(InputError, match=message):
        read_yaml(path)


texts = st.sampled_from(["1e3", "NO", "null", "010", "at(I, 3)", "a: b", "(", "β", "", "true", "${x}"])
scalars = (
    texts | st.floats(allow_nan=False, allow_infinity=False) | st.integers(-(10**9), 10**9) | st.booleans() | st.none()
)


@given(st.recursive(scalars, lambda inner: st.lists(inner, max_size=3) | st.dictionaries(texts, inner, max_size=3)))
def test_what_is_dumped_reads_back(content):
    assert parse_yaml(dump_yaml({"key": content}), "f") == {"key": content}
