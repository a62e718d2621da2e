"""Results on disk, from Python: saving one as the command does, and opening the folder of any release."""

import copy
import csv
import dataclasses
import io
import os
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from ensemble import __version__
from ensemble.arrays import Raw
from ensemble.errors import InputError
from ensemble.files.yaml_file import dump_yaml
from ensemble.report import recipes
from ensemble.report.result import FORMAT, Chart, Result, Table
from ensemble.study import checkpoint, inputs
from ensemble.study.contents import ARRAYS, OF_A_RUN, STUDY, SUMMARY, Contents, is_multirun, stored_summary
from ensemble.study.folder import DISPLAY, claimed, repeatable, write_folder
from ensemble.study.frames import DrawsFrame
from ensemble.study.study import Study

_DRAWS = "given_draws"
_NO_FILE = "# The model was a Python object. To repeat the run, put its code in the file that is named here.\n"


@dataclass(frozen=True)
class Ran:
    """What a run's folder needs, noted before the run, since the files that it reads may change before it is saved."""

    study: Study
    settings: Mapping[str, Raw]
    fingerprint: Mapping[str, str]
    reads: set[Path]
    remark: str

    @classmethod
    def of(cls, study: Study, source: Raw) -> "Ran":
        """`source` is what the model was read from, or None if it is a Python object."""
        named = {"model": f"{study.model.name}.py:{study.model.name}" if source is None else source}
        if isinstance(study.settings.get("draws"), DrawsFrame):
            named["draws"] = f"{_DRAWS}.csv"
        plain = dataclasses.replace(study, settings={**study.settings, **named})
        whole = inputs.with_models_tables(plain)
        remark = _NO_FILE * (source is None)
        return cls(study, repeatable(plain), checkpoint.fingerprint(whole), inputs.named_files(whole), remark)

    def save(self, result: Result, path: Path, overwrite: bool) -> None:
        summary = copy.deepcopy(result.summary) | {"fingerprint": self.fingerprint}
        written = dataclasses.replace(result, summary=summary, warnings=list(result.warnings))

        def write(contents: Contents) -> None:
            contents.require_unread(self.reads)
            if isinstance(draws := self.study.settings.get("draws"), DrawsFrame):
                contents.require_free([f"{_DRAWS}.csv"])
                columns = draws.columns(self.study.scenario.nominal)
                rows = list(zip(*(column.tolist() for column in columns.values()), strict=True))
                written.tables = result.tables | {_DRAWS: Table("The given draws", list(columns), rows, main=False)}
            write_folder(path, self.study, self.remark + dump_yaml(self.settings), written)

        _into(path, overwrite, write)


def load(folder: str | os.PathLike[str]) -> Result:
    """Open a result folder that the command or `Result.save` wrote, in this release or an earlier one.

    Nothing is run, and the model is not needed. A folder of this release has all its figures. An earlier one has
    those that its arrays and tables allow, and its other PNG files as images.

    Args:
        folder: The folder with `summary.json` in it.

    Returns:
        The result. That of a multirun has the table `jobs`; each job has a folder of its own.

    Raises:
        InputError: If the folder holds no finished run, or is from a later release.

    Example:
        ```python
        ensemble.r0("sir").save("runs/r0")
        ensemble.load("runs/r0").table("elasticities")
        ```
    """
    path = Path(folder).expanduser()
    summary = _finished_summary(path)
    files = {file.relative_to(path): file.read_bytes() for file in Contents.of(path).written}
    own = {name: content for name, content in files.items() if name.parent == Path()}
    result = Result(summary, list(summary["warnings"]), saver=partial(_save_copy, files))
    result.data = _arrays(path)
    result.tables = {name.stem: _table(name.stem, content) for name, content in own.items() if name.suffix == ".csv"}
    for name, content in own.items():
        if name.suffix == ".npz" and name.stem.startswith(DISPLAY):
            recipes.unpack(content, result, __version__)
    _add_other_charts(result, {name.stem: content for name, content in own.items() if name.suffix == ".png"})
    if lost := [name for name in summary.get("files", ()) if Path(name) not in files and name != STUDY]:
        result.warn(*(f"{name} is missing from {path}." for name in lost))
    return result


def _finished_summary(path: Path) -> dict[str, Raw]:
    if not (summary := stored_summary(path)):
        if (path / checkpoint.NAME).exists() or is_multirun(path):
            raise InputError(f"{path} holds an unfinished run. Finish it with the command, and resume=true.")
        raise InputError(f"{path} is no result folder. Name the folder that has a run's {SUMMARY} in it.")
    if summary["format"] not in range(1, FORMAT + 1):
        raise InputError(f"{path} has format {summary['format']}, and this release reads {FORMAT}. Upgrade ensemble.")
    return summary


def _arrays(path: Path) -> Raw:
    import xarray

    try:
        return xarray.Dataset() if is_multirun(path) else xarray.load_dataset(path / ARRAYS, engine="h5netcdf")
    except (OSError, ValueError):
        raise InputError(f"{path / ARRAYS} is missing or damaged. Copy it again, or rerun {STUDY}.") from None


def _table(name: str, content: bytes) -> Table:
    columns, *rows = list(csv.reader(io.StringIO(content.decode("utf-8-sig", "replace"), newline=""))) or [[]]
    cells = [[_value(text) for text in row] for row in rows]
    return Table(name, [_unquoted(text) for text in columns], cells, main=len(rows) <= 20)


def _value(text: str) -> Raw:
    """The inverse of `write_csv`. A number is what Python writes as one, so that a group named 01 keeps its name."""
    for kind in (int, float):
        try:
            if repr(number := kind(text)) == text and text not in ("nan", "inf"):
                return number
        except ValueError:
            continue
    return {"": None, "True": True, "False": False}.get(text, _unquoted(text))


def _unquoted(text: str) -> str:
    return text[1:] if text[:1] == "'" and text[1:2] in tuple("=+-@\t\r") else text


def _add_other_charts(result: Result, images: Mapping[str, bytes]) -> None:
    from ensemble.report.redrawn import picture, redrawn, style_of

    result.style = result.style or style_of(result)
    pictures = {name: Chart(f"The stored image {name}.png.", partial(picture, png=png)) for name, png in images.items()}
    drawn = {} if result.charts else redrawn(result)
    if "observations" in pictures:  # it has the whole curve, which the table lacks
        drawn.pop("observations", None)
    result.charts |= {name: chart for name, chart in (pictures | drawn).items() if name not in result.charts}


def _save_copy(files: Mapping[Path, bytes], result: Result, path: Path, overwrite: bool) -> None:
    def write(contents: Contents) -> None:
        new = contents.workspace()
        for name, content in files.items():
            (new / name).parent.mkdir(exist_ok=True)
            (new / name).write_bytes(content)
        contents.replace_with(new)

    _into(path, overwrite, write)


def _into(path: Path, overwrite: bool, write: Callable[[Contents], None]) -> None:
    with claimed(path) as held:
        if held and not overwrite:
            raise InputError(f"save: {path} already holds files. Name another folder, or add overwrite=True.")
        (contents := Contents.of(path)).require_free(OF_A_RUN)
        write(contents)
