"""Hydra's usual settings, as its own docs describe them."""

import csv
import json
import os
from pathlib import Path

import pytest
from hydra.core.override_parser.overrides_parser import OverridesParser

from ensemble.cli.arguments import read_arguments
from ensemble.cli.command import main
from ensemble.files.yaml_file import read_yaml

R0 = ("model=sir", "task=r0", "figures=false")


def run(*words):
    with pytest.raises(SystemExit) as stop:
        main(words)
    return stop.value.code


def r0_in(folder):
    return json.loads(Path(folder, "summary.json").read_text())["R0"]


@pytest.mark.parametrize("more", [(), ("hydra.job.chdir=true", "hydra.output_subdir=.hydra")], ids=["plain", "chdir"])
def test_the_run_dir_is_the_result_folder(command, more):
    words = (*R0, "hydra.run.dir=runs/${task}", *more)
    assert (run(*words), os.listdir(), r0_in("runs/r0")) == (0, ["runs"], pytest.approx(3))
    assert run(*words) == 2


def test_the_sweep_dir_is_the_multiruns_folder(command):
    assert run("-m", *R0, "params.beta=0.2,0.4", "hydra.sweep.dir=runs/${model}") == 0
    assert (os.listdir(), r0_in("runs/sir/1"), Path("runs/sir/jobs.csv").exists()) == (["runs"], pytest.approx(4), True)


@pytest.fixture
def groups(command):
    """A user's own config group, `city`."""
    Path("conf/city").mkdir(parents=True)
    Path("conf/city/wien.yaml").write_text("# @package _global_\nparams: {beta: 0.2, gamma: 0.05}")
    Path("conf/city/graz.yaml").write_text("# @package _global_\nparams: {beta: 0.5}")


def test_a_config_dir_adds_groups(command, groups):
    assert command(*R0, "--config-dir", "conf", "+city=graz").summary["R0"] == pytest.approx(5)
    several = command("-m", *R0, "--config-dir=conf", "city=wien,graz", "params.gamma=0.2")
    assert [r0_in(several.folder / job) for job in "01"] == pytest.approx([1, 2.5])
    assert "Did you mean `wien`?" in command(*R0, "-cd", "conf", "city=wein").stderr


def test_a_study_builds_on_its_defaults(command, groups):
    Path("conf/base.yaml").write_text("model: m.yaml\ntask: r0\nfigures: false\nparams: {beta: 0.9, gamma: 0.5}")
    Path("conf/m.yaml").write_text(
        "params: {beta: 1, gamma: 1}\nstates: {S: 1, I: 0}\ninfected: [I]\n"
        "flows: {infection: {from: S, to: I, rate: beta * S * I}, recovery: {from: I, to: S, rate: gamma * I}}"
    )
    Path("conf/s.yaml").write_text("defaults: [base, {city: wien}, _self_]\nparams: {gamma: 0.1}")
    assert command("conf/s.yaml").summary["R0"] == pytest.approx(2)
    assert command("conf/s.yaml", "city=graz").summary["R0"] == pytest.approx(5)
    Path("conf/s.yaml").write_text("defaults: [_self_, base]\nparams: {gamma: 0.1}")
    assert command("conf/s.yaml").summary["R0"] == pytest.approx(1.8)
    for defaults, message in {"[s]": "itself", "[bass]": "bass.yaml", "[{city: [[1]]}]": "defaults"}.items():
        Path("conf/s.yaml").write_text(f"defaults: {defaults}")
        refused = command("conf/s.yaml")
        assert (refused.status, message in refused.stderr) == (2, True), refused.stderr


@pytest.mark.filterwarnings("ignore")
def test_optuna_minimises_a_named_output(command):
    pytest.importorskip("optuna")
    words = ("-m", "model=sir", "figures=false", "hydra/sweeper=optuna", "outputs.miss=abs(beta - 0.3)")
    search = (*words, "params.beta=interval(0.1,0.9)", "hydra.sweeper.n_trials=6", "hydra.sweeper.sampler.seed=1")
    found = command(*search, "objective=miss")
    with (found.folder / "jobs.csv").open() as file:
        misses = [abs(float(job["params.beta"]) - 0.3) for job in csv.DictReader(file)]
    best = read_yaml(found.folder / "optimization_results.yaml")
    assert (found.status, len(misses), best["best_value"]) == (0, 6, pytest.approx(min(misses)))
    assert "Add objective=" in command(*search).stderr
    assert "Did you mean `outputs.miss`?" in command(*search, "objective=outputs.mis").stderr


@pytest.mark.parametrize(
    ("typed", "meant"),
    [
        (r"\\server\share\m.yaml", r"\\server\share\m.yaml"),
        (r"C:\data\(old)\[1]\m.yaml", r"C:\data\(old)\[1]\m.yaml"),
        (r"\\server\Kärnten\m.yaml", r"\\server\Kärnten\m.yaml"),
        (r"{file:\\server\share\a.csv}", {"file": r"\\server\share\a.csv"}),
        (r"my\ model.yaml", "my model.yaml"),
    ],
)
def test_backslashes_of_a_path_stay_and_hydras_escapes_work(typed, meant):
    (override,) = OverridesParser.create().parse_overrides(read_arguments([f"data={typed}"]).overrides)
    assert override.value() == meant
