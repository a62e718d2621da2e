"""The examples of each page run in order, in an empty folder. A block that starts with `# FILE` is saved as that."""

import re
import shlex
from pathlib import Path

import pytest

from ensemble.cli.command import main

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def blocks(page):
    return re.findall(r"^```(sh|python|yaml)\n(.*?)^```", page.read_text("utf-8"), re.DOTALL | re.MULTILINE)


@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page)], ids=lambda page: page.name)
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
