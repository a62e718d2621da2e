"""What holds for every task that draws: the files it writes, a GPU, resuming, and draws from a fit."""

import json
import runpy
import shutil
from pathlib import Path

import numpy as np
import pytest
import xarray

from ensemble.study import checkpoint

CORRELATED = "correlations=[[beta,gamma,0.6]]"
SCENARIO = "scenarios={shut:{interventions:[{param:beta,start:20,factor:0.5}]}}"
STREAMED = {
    "shapley": ("task=shapley", "n=32768", CORRELATED),
    "orders": ("task=shapley", "n=32768", CORRELATED, "shapley.subsets=sampled"),
    "replicates": ("task=sobol", "n=32768", "sobol.intervals=replicates"),
    "scenarios": ("task=ensemble", "n=1e5", "ensemble.sampling=latin", CORRELATED, SCENARIO),
}
SIR = ("model=sir", "time.end=60", "time.dt=1", "time.rtol=1e-2", "figures=false")


def numbers(summary):
    def flat(value):
        return [number for item in value.values() for number in flat(item)] if isinstance(value, dict) else [value]

    return flat({key: summary.get(key, {}) for key in ("outputs", "scenarios", "sobol", "shapley", "efast", "draws")})


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    ("words", "files"),
    [
        (("task=shapley", "n=256", "shapley.tolerance=0.1"), ("shapley", "convergence")),
        (("task=importance", "n=200"), ("importance",)),
        (("task=efast", "n=200"), ("efast",)),
        (("task=ensemble", "n=200", SCENARIO), ("scenarios",)),
    ],
)
def test_each_has_its_table_its_figure_and_its_part_of_the_page(command, words, files):
    folder = command(*SIR[:-1], *words).folder
    page = (folder / "report.html").read_text("utf-8")
    for name in files:
        assert (folder / f"{name}.png").exists()
        assert len((folder / f"{name}.csv").read_text("utf-8").splitlines()) > 1
    assert page.count("data:image/png") >= len(files)
    assert "seed 0" in page


@pytest.mark.parametrize("study", STREAMED)
def test_a_stopped_run_resumes_to_the_same_numbers(command, monkeypatch, study):
    words, save = (*SIR, *STREAMED[study]), checkpoint.Checkpoint.save

    def stop_at_the_second(self, done, tally, now=False):
        save(self, done, tally, now=True)
        if done == 2:
            raise OSError("full")

    with monkeypatch.context() as patch:
        patch.setattr(checkpoint.Checkpoint, "save", stop_at_the_second)
        assert command(*words, "out=a").status == 1
    resumed = command(*words, "out=a", "resume=true").summary
    assert 0 < resumed["resumed"] < resumed["draws"]
    assert numbers(resumed) == numbers(command(*words).summary)


@pytest.mark.exhaustive
@pytest.mark.parametrize("words", [*STREAMED.values(), ("task=efast", "n=8192")], ids=[*STREAMED, "efast"])
def test_a_gpu_gives_the_same_numbers(command, monkeypatch, words):
    words = (*SIR, *words, "uncertain.gamma={dist:choice,values:[0.1,0.12,0.2]}")
    on_cpu = command(*words).summary
    monkeypatch.setenv("ENSEMBLE_SIMULATE_GPU", "1")
    on_gpu = command(*words).summary
    assert on_gpu["device"] == "simulated"
    assert numbers(on_gpu) == pytest.approx(numbers(on_cpu), rel=1e-4, abs=1e-6)


@pytest.mark.exhaustive
def test_a_cluster_gives_the_same_numbers(command):
    from distributed import LocalCluster

    with LocalCluster(host="127.0.0.1", n_workers=1, threads_per_worker=2, dashboard_address=None) as cluster:
        for words in (STREAMED["shapley"], STREAMED["scenarios"], ("task=efast", "n=1000")):
            remote = command(*SIR, *words, f"cluster={cluster.scheduler_address}").summary
            assert remote["cluster_workers"] == 1
            assert numbers(remote) == numbers(command(*SIR, *words).summary)


def test_a_run_of_the_first_release_resumes_without_the_scenarios_that_it_ignored(command, tmp_path):
    release = Path(__file__).parents[2] / "release"
    shutil.copytree(release / "stored", tmp_path, dirs_exist_ok=True)
    words = runpy.run_path(release / "make_stored.py")["KILLED"]["ensemble"]
    found = command("outbreak.yaml", *words, SCENARIO, "out=killed_ensemble", "resume=true").summary
    assert found["resumed"] > 0
    assert "scenarios" not in found
    assert any("began without them" in warning for warning in found["warnings"])


def test_draws_may_name_only_a_fits_study(command, tmp_path):
    (tmp_path / "other.yaml").write_text(json.dumps({"model": "sir"}))
    assert "is no study with `task: fit`" in command("model=sir", "task=shapley", "draws=other.yaml").stderr
    assert "draws: " in command("model=sir", "task=shapley", "draws=missing.yaml").stderr


@pytest.mark.exhaustive
def test_the_influenza_forecasts_effects_are_those_of_two_regressions(command):
    """With two values, an effect is 1/2 plus half the gap between the first-order indices."""
    posterior = command("experiment=influenza_shapley", "task=ensemble", "figures=false").folder / "results.nc"
    found, data = command("experiment=influenza_shapley").summary, xarray.load_dataset(posterior)
    assert found["warnings"] == []
    for output, own in found["shapley"].items():
        y = data[output].to_numpy()
        first = [
            np.var(np.polynomial.Polynomial.fit(x, y, 4)(x)) / y.var() for x in (data["beta"].data, data["gamma"].data)
        ]
        assert own["effect"]["beta"] == pytest.approx((1 + first[0] - first[1]) / 2, abs=0.05)


@pytest.mark.exhaustive
def test_an_earlier_response_to_the_influenza_averts_more(command):
    found = command("experiment=influenza_cases_averted").summary
    early, late, _ = (own["difference"]["cases"] for own in found["scenarios"].values())
    assert early["mean"] < late["mean"] < late["q95"] < 0
    assert (early["better"], found["warnings"]) == (1, [])
