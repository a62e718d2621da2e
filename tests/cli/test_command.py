import csv
import json
import os
import pty
import signal
import subprocess
import sys
import time

import pytest
import xarray

from ensemble import catalog
from ensemble.cli.process import sure_interrupts
from ensemble.study import schema

QUICK = ("model=sir", "figures=false")
DRAWN = (*QUICK, "task=ensemble", "n=200")


def python(code, **options):
    return subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, **options)


def ranges(run):
    data = xarray.load_dataset(run.folder / "results.nc")
    return {
        name: (round(data[name].min().item(), 2), round(data[name].max().item(), 2)) for name in data["drawn"].values
    }


def test_a_run_writes_a_whole_folder_that_repeats_itself(command):
    first = command("model=sir", "task=sobol", "n=256", "outputs.R0=r0()", "params.beta=0.4", "figures=[pdf,svg]")
    summary = json.loads((first.folder / "summary.json").read_text(), parse_constant=pytest.fail)
    assert {
        "format": 1,
        "task": "sobol",
        "backend": "simd",
        "engine": "salib",
        "draws": 1024,
        "failed": 0,
    }.items() <= summary.items()
    assert {file.name for file in first.folder.iterdir()} == {*summary["files"], "summary.json"}
    assert {"results.nc", "report.html", "study.yaml", "sobol.csv", "sobol.png", "sobol.pdf", "sobol.svg"} <= {
        *summary["files"]
    }
    total = summary["sobol"]["peak"]["ST"]["beta"]
    assert xarray.load_dataset(first.folder / "results.nc")["ST"].sel(output="peak", param="beta") == total
    with (first.folder / "sobol.csv").open() as file:
        assert float(next(row for row in csv.DictReader(file) if row["parameter"] == "beta")["ST"]) == total
    assert f"{total:.4f}" in first.stdout
    assert command(str(first.folder / "study.yaml"), "figures=false").summary["sobol"] == summary["sobol"]


def test_help_lists_models_tasks_and_experiments(command):
    shown = command("--help").stdout
    assert all(name in shown for name in (*catalog.NAMES, *schema.TASKS, *schema.EXPERIMENTS))


def test_cfg_job_shows_the_composed_study(command):
    run = command("experiment=demo", "params.beta=0.4", "out=a", "--cfg", "job")
    assert all(line in run.stdout for line in ("task: sobol", "131072", "beta: 0.4", "engine: auto"))
    assert not run.folder.exists()


@pytest.mark.parametrize("words", [["--help"], ["model=sir", "time.edn=3"], ["model=sveihr", "+params.bta=0.3"]])
def test_help_and_a_mistyped_key_do_without_jax(words, tmp_path):
    code = f"""
import sys, atexit, ensemble.cli.command
atexit.register(lambda: print('jax' in sys.modules))
ensemble.cli.command.main({words})
"""
    run = python(code, cwd=tmp_path)
    assert (run.stdout.split()[-1], run.returncode, list(tmp_path.iterdir())) == ("False", 2 * (len(words) > 1), [])


def test_the_library_changes_no_global_setting_and_writes_nothing(tmp_path):
    code = """
import logging, os, jax, matplotlib
def state():
    return dict(jax.config.values), dict.copy(matplotlib.rcParams), logging.root.handlers[:], logging.root.level
before = state()
import ensemble
ensemble.r0("sir"), ensemble.evaluate("sir", {"beta": [0.2]}, backend="xla")
print(state() == before, os.listdir())
"""
    assert python(code, cwd=tmp_path).stdout == "True []\n"


def test_values_work_as_typed(command):
    run = command(
        *QUICK,
        "outputs.top=max(I)",
        "outputs.early=at(I, 0) + min(1, 2)",
        "outputs.peak=null",
        "outputs.share=top/N",
        "define.a=1/20",
        "+params.beta=2*(a+gamma)",
        "interventions=[{param: gamma, start: max(300, a), factor: 1/2}]",
        "out=runs/Kärnten, a=1",
    )
    assert run.summary["outputs"] == pytest.approx(
        {"attack_rate": 0.94047, "top": 300465.9, "early": 11, "share": 0.3004659}, rel=1e-5
    )
    assert "starts after t = 200" in run.summary["warnings"][0]


def test_a_study_anywhere_finds_its_files_and_keeps_its_text(command, tmp_path):
    (folder := tmp_path / "my work, v=2").mkdir()
    (folder / "m.yaml").write_text("name: ${oc.env:HOME} <b>\nparams: {k: 1}\nstates: {NO: 1}\nequations: {NO: -k}")
    (folder / "s.yaml").write_text(
        "model: m.yaml\ntask: r0\ntime: {end: 2}\ninitial: {NO: 5}\nout: ${x}\nfigures: false"
    )
    from ensemble.cli.command import main

    with pytest.raises(SystemExit, match=r"^0$"):
        main([str(folder / "s.yaml"), "task=simulate", "params.k=0.5"])
    (folder / "m.yaml").unlink()
    again = command(str(folder / "${x}" / "study.yaml")).summary
    assert (again["final"]["NO"], again["model"]) == (pytest.approx(4), "${oc.env:HOME} <b>")


def test_the_command_line_amends_what_a_study_replaces(command, tmp_path):
    assert ranges(command(*DRAWN, "params.beta=0.4")) == {"beta": (0.28, 0.52), "gamma": (0.07, 0.13)}
    assert ranges(command(*DRAWN, "uncertain.gamma=null", "uncertain.I=[1,1.01]")) == {
        "beta": (0.21, 0.39),
        "I": (1, 1.01),
    }
    (tmp_path / "s.yaml").write_text("uncertain: {beta: [0.5, 0.6]}")
    assert ranges(command("s.yaml", *DRAWN)) == {"beta": (0.5, 0.6)}
    assert ranges(command("s.yaml", *DRAWN, "uncertain.beta.high=0.7")) == {"beta": (0.5, 0.7)}
    assert ranges(command("s.yaml", *DRAWN, "uncertain.beta={spread:0.1}")) == {"beta": (0.27, 0.33)}
    assert "params.beta has no effect" in command("s.yaml", *DRAWN, "params.beta=0.4").summary["warnings"][0]


def test_a_studys_formula_outranks_the_models_spread(command):
    run = command(*DRAWN, "define.target=2", "params.beta=target*gamma", "outputs.R0=r0()")
    assert (ranges(run).keys(), run.summary["outputs"]["R0"]["sd"]) == ({"gamma"}, pytest.approx(0, abs=1e-12))


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["+params.bta=0.3"], "params.bta: unknown parameter `bta`. Did you mean `beta`?"),
        (["params.I=3"], "belongs under `initial`"),
        (["uncertain.gama=[0,1]"], "Did you mean `gamma`?"),
        (["outputs.peek=null"], "Did you mean `peak`?"),
        (["+sede=1"], "Did you mean `seed`?"),
        (["sobol.second=true"], "Did you mean `second_order`?"),
        (["task=sobel"], "Did you mean `sobol`?"),
        (["experiment=dem"], "Did you mean `demo`?"),
        (["model=svehir"], "Did you mean `sveihr`?"),
        (["params.β=1"], "Set it in a study file"),
        (["params.beta=0,3"], "Add -m"),
        (["params.beta="], "value is missing"),
        (["params.beta=${nothing}"], "nothing"),
        (["params=3"], "params"),
        (["time.end=-1"], "time.end: must be above 0"),
        (["time.dt=1e-9"], "more than the limit"),
        (["initial.I=-5"], "cannot be negative"),
        (["n=1e13"], "n: must be at most"),
        (["backend=gpu"], "backend: unknown value"),
        (["figures=jpg"], "unknown format"),
        (["cluster=somewhere"], "tcp://HOST:PORT"),
        (["hydra/launcher=nothing"], "hydra/launcher"),
        (["--task", "sobol"], "Write task=VALUE"),
        (["outputs.x=R0"], "Did you mean `r0()`?"),
        (["uncertain.beta={spread:25}"], "Write 25% as 0.25"),
        (["uncertain.beta=[gamma,2*gamma]"], "gamma differs between draws"),
        (["interventions=[{param:beta,start:2020-03-01,factor:0.5}]"], "looks like a date"),
        (["missing.yaml"], "no such file"),
        (["sobol"], "Did you mean task=sobol?"),
    ],
    ids=str,
)
def test_bad_input_exits_with_2_and_leaves_nothing(command, words, message):
    run = command(*QUICK, *words)
    assert (run.status, message in run.stderr, run.folder.exists()) == (2, True, False), run.stderr


def test_a_failed_run_exits_with_1(command):
    run = command(*QUICK, "params.gamma=50", "time.dt=0.5")
    assert (run.status, "time.dt" in run.stderr) == (1, True)


def test_nothing_is_overwritten_unless_asked(command, tmp_path):
    first = command(*QUICK, "task=r0", "out=a").summary
    (tmp_path / "a/notes.txt").write_text("mine")
    refused = command(*QUICK, "out=a")
    assert (refused.status, "overwrite=true" in refused.stderr) == (2, True)
    assert command(*QUICK, "params.gamma=-1", "out=a", "overwrite=true").status == 1
    assert json.loads((tmp_path / "a/summary.json").read_text()) == first
    second = command(*QUICK, "out=a", "overwrite=true").summary
    assert {file.name for file in (tmp_path / "a").iterdir()} == {*second["files"], "summary.json", "notes.txt"}


def test_runs_in_one_second_get_their_own_folders_and_cannot_share_one(command, tmp_path):
    from ensemble.study.folder import claimed, new_folder

    assert len({new_folder("r0") for _ in range(5)}) == 5
    with claimed(tmp_path / "busy"):
        run = command(*QUICK, "out=busy", "overwrite=true")
    assert (run.status, "another run is writing" in run.stderr) == (2, True)


def test_a_terminal_gets_a_bar_and_a_log_plain_lines(command, tmp_path):
    assert "\x1b" not in "".join(command(*DRAWN)[1:3])
    screen, end = pty.openpty()
    words = [sys.executable, "-m", "ensemble", *DRAWN]
    run = subprocess.Popen(
        words, stderr=end, stdout=subprocess.DEVNULL, cwd=tmp_path, env=os.environ | {"TERM": "xterm"}
    )
    shown = b""
    while "━".encode() not in shown:
        shown += os.read(screen, 4096)
    run.kill()
    assert (run.wait(), b"ensemble of sir" in shown) == (-9, True)


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces the cap")
@pytest.mark.exhaustive
def test_input_past_the_limits_is_refused_under_a_cap_on_memory(tmp_path):
    bomb = "define:\n a0: &a0 [1]\n" + "".join(f" a{i + 1}: &a{i + 1} [{f'*a{i}, ' * 10}]\n" for i in range(12))
    studies = {
        "aliases": bomb,
        "size": "#" * 2**23,
        "depth": "define: " + "[" * 10**5,
        "length": f"params: {{beta: {'1+' * 10**6}1}}",
        "nesting": f"params: {{beta: {'(' * 5000}1{')' * 5000}}}",
        "draws": "task: ensemble\nn: 1e15",
        "steps": "time: {dt: 1e-12}",
        "saves": "time: {save_every: 1e-12}",
        "salib": "task: sobol\nn: 1073741824\nsobol: {engine: salib}",
        "fans": "task: ensemble\ntime: {save_every: 0.001}\nensemble: {over_time: [I]}",
    }
    studies = {name: f"model: sir\n{text}" for name, text in studies.items()}
    studies["states"] = f"model: {{states: {dict.fromkeys(map('x{}'.format, range(20_000)), 0)}, equations: {{x0: 1}}}}"
    for name, text in studies.items():
        (tmp_path / f"{name}.yaml").write_text(text)
    code = f"""
import resource
resource.setrlimit(resource.RLIMIT_DATA, (2**30, 2**30))
from ensemble.cli.command import main
for name in {list(studies)}:
    try: main([name + ".yaml"])
    except SystemExit as stop: print(stop.code, end="")
"""
    run = python(code, cwd=tmp_path)
    assert run.stdout == "2" * len(studies), run.stderr


def test_text_that_looks_like_a_file_stays_text(tmp_path):
    text = {
        "model": {"meanings": {"gamma": "see rates.xlsx"}, "inputs": {"rain": {"column": "rain.csv"}}},
        "data": {"sheet": "cases.csv", "where": {"file": "a.csv"}, "wien": {"sheet": "wien.csv"}},
        "strata": {"groups": ["a.nc", "b.nc"]},
        "observe": {"cases": {"column": "cases.csv"}},
        "outputs": {"a": "x.py"},
    }
    assert schema.with_absolute_paths(text, tmp_path) == text

    def paths(file):
        return {
            "model": {"inputs": {"rain": {"file": file}}},
            "data": {"file": file, "wien": file, "graz": {"file": file}},
            "strata": {"contacts": file, "travel": {"file": file}},
            "inputs": {"doses": {"file": file}},
            "scenarios": {"late": {"inputs": {"doses": {"file": file}}}},
            "draws": file,
        }

    assert schema.with_absolute_paths(paths("a.csv"), tmp_path) == paths(str(tmp_path / "a.csv"))


@pytest.mark.parametrize("module", ["numpy", "jax"])
def test_ctrl_c_while_importing_is_quiet(module, tmp_path):
    code = f"""
import signal, sys
signal.signal(signal.SIGINT, signal.default_int_handler)
class Pressing:
    def find_spec(self, name, *_):
        if name == {module!r}:
            sys.meta_path.remove(self)
            try: signal.raise_signal(signal.SIGINT)
            except KeyboardInterrupt: raise ImportError("as a compiled module would report it")
sys.meta_path.insert(0, Pressing())
from ensemble.cli.command import main
main(["model=sir", "task=ensemble", "n=1e9", "out=a"])
"""
    run = python(code, cwd=tmp_path, timeout=300)
    assert (run.returncode, "Traceback" in run.stderr) == (130, False), run.stderr


def test_ctrl_c_in_a_finaliser_is_not_lost():
    class Pressing:
        def __del__(self):
            signal.raise_signal(signal.SIGINT)

    earlier = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt), sure_interrupts():
            Pressing()
            for _ in range(6000):
                time.sleep(0.01)
    finally:
        signal.signal(signal.SIGINT, earlier)


def test_a_short_study_imports_no_slow_library_that_it_can_do_without(tmp_path):
    code = """
import sys, atexit
from ensemble.cli import command, single
single.available_cores = lambda: 2
atexit.register(lambda: print(*{"matplotlib", "xarray", "pandas", "dask", "scipy.stats", "sympy"} & {*sys.modules}))
command.main(["model=sir", "task=r0", "out=a"])
"""
    assert python(code, cwd=tmp_path).stdout.splitlines()[-1] == ""
    assert (tmp_path / "a/elasticities.png").read_bytes().startswith(b"\x89PNG")
