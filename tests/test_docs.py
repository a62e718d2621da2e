"""The examples of each page run in order, in an empty folder. A block that starts with `# FILE` is saved as that."""

import re
import shlex
from pathlib import Path

import pytest
import yaml

import ensemble
from ensemble.cli.command import main
from ensemble.files.yaml_file import read_yaml

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def blocks(page):
    return re.findall(r"^```(sh|python|yaml)\n(.*?)^```", page.read_text("utf-8"), re.DOTALL | re.MULTILINE)


def case(page):
    return pytest.param(page, id=page.name, marks=[] if page.name == "README.md" else [pytest.mark.exhaustive])


@pytest.mark.parametrize("page", [case(page) for page in PAGES if blocks(page)])
def test_the_examples_run(page, command, capsys):
    namespace = {}
    for language, text in blocks(page):
        if named := re.match(r"# (\S+\.(yaml|py))\n", text):
            Path(named[1]).write_text(text, "utf-8")
        elif language == "python":
            exec(text, namespace)
        for line in re.findall(r"^ensemble .*", text.replace("\\\n", ""), re.MULTILINE) if language == "sh" else ():
            status = 0
            try:
                main(shlex.split(line, comments=True)[1:])
            except SystemExit as stop:
                status = stop.code
            assert status == 0, f"{line}\n{capsys.readouterr().err}"


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_links_lead_somewhere(page):
    for file, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        target = page.parent / file if file else page
        assert target.exists(), file
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings]


def declared_keys():
    """Each dotted key in conf/, with its default in each task that declares it."""
    keys = {}
    for path in [ROOT / "conf/config.yaml", *ROOT.glob("conf/task/*.yaml")]:
        task = "all" if path.stem == "config" else path.stem
        for key, value in read_yaml(path).items():
            if key in ("task", "defaults", "hydra"):
                keys[key] = {"all": None}
            elif isinstance(value, dict) and value:
                for inner, default in value.items():
                    keys.setdefault(f"{key}.{inner}", {})[task] = default
            else:
                keys.setdefault(key, {})[task] = value
    return keys


def test_the_table_of_keys_agrees_with_conf():
    rows = re.findall(r"^\| `(\S+)` \|(.*?)\|(.*?)\|", (ROOT / "docs/keys.md").read_text("utf-8"), re.MULTILINE)
    declared = declared_keys()
    assert sorted(key for key, _, _ in rows) == sorted(declared)
    for key, tasks, stated in rows:
        assert set(re.findall(r"\w+", tasks)) == ({"all"} if "all" in declared[key] else set(declared[key])), key
        for default in declared[key].values():
            assert default in (None, [], {}) or f"`{str(default).lower()}`" in stated, key


def test_the_reference_lists_the_public_api():
    listed = re.findall(r"^::: ensemble\.(\w+)$", (ROOT / "docs/api.md").read_text("utf-8"), re.MULTILINE)
    assert sorted(listed) == sorted(ensemble.__all__)


def test_the_citation_names_this_version():
    assert yaml.safe_load((ROOT / "CITATION.cff").read_text("utf-8"))["version"] == ensemble.__version__
