"""Draw the manual's pictures: `make pictures`, or `make pictures ARGS='sobol fan'` for some of them.

A page shows `pictures/NAME.png`, and then the study that makes it. This runs that very study, up to its first command,
and keeps the figure called NAME. So a picture cannot drift from the words below it.
"""

import re
import shlex
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

from PIL import Image

HERE = Path(__file__).parent
WIDEST = 1200  # pixels


def studies() -> Iterator[tuple[str, str]]:
    """Each picture's name, and the page's text from there to the end of the next shell block."""
    for page in sorted(HERE.parent.glob("*.md")):
        yield from re.findall(r"\]\(pictures/(\w+)\.png\)(.*?^```sh\n.*?^```)", page.read_text("utf-8"), re.S | re.M)


def run(text: str, folder: Path) -> Path:
    for content, name in re.findall(r"^```yaml\n(# (\S+\.yaml)\n.*?)^```", text, re.S | re.M):
        (folder / name).write_text(content, "utf-8")
    command = re.findall(r"^ensemble .*", text, re.M)[0]
    words = [word for word in shlex.split(command, comments=True) if not word.startswith("out=")]
    subprocess.run([sys.executable, "-m", *words, "out=result"], cwd=folder, check=True)
    return folder / "result"


def figure(name: str, result: Path) -> Image.Image:
    """LaTeX is pictured by the top of its second page, where the results begin. That needs pdflatex and Poppler."""
    if not (result / f"{name}.tex").exists():
        return Image.open(result / f"{name}.png")
    for command in (f"pdflatex -interaction=batchmode {name}", f"pdftoppm -png -r 130 -f 2 -singlefile {name}.pdf top"):
        subprocess.run(command.split(), cwd=result, check=True)
    page = Image.open(result / "top.png")
    ink = page.convert("L").point(lambda grey: 255 - grey)
    gap = next(y for y in range(page.height // 2, 0, -1) if not ink.crop((0, y, page.width, y + 20)).getbbox())
    left, top, right, bottom = ink.crop((0, 0, page.width, gap)).getbbox()
    return page.crop((left - 10, top - 10, right + 10, bottom + 10))


def main(wanted: list[str]) -> None:
    found = dict(studies())
    for name in wanted or found:
        with tempfile.TemporaryDirectory() as folder:
            picture = figure(name, run(found[name], Path(folder))).convert("RGB")
        picture.thumbnail((WIDEST, 2 * WIDEST), Image.Resampling.LANCZOS)
        picture.quantize(method=Image.Quantize.MAXCOVERAGE).save(HERE / f"{name}.png", optimize=True)


if __name__ == "__main__":
    main(sys.argv[1:])
