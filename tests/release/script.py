"""A user's program for release 0.1.0: every public name, flag and study key. It must never need a change.

It runs in an empty folder, and writes the name of each number and array that it was given to names.txt.
"""

import contextlib
import io
import json
from pathlib import Path

import numpy as np

import ensemble
from ensemble.__main__ import main

names = set()


def note(prefix, value):
    names.add(prefix)
    if isinstance(value, dict) and not prefix.endswith(".fingerprint"):
        for key, item in value.items():
            note(f"{prefix}.{key}", item)
    elif isinstance(value, list) and value and isinstance(value[0], dict):
        note(prefix + "[]", value[0])


def read(result):
    assert isinstance(result, ensemble.Result) and isinstance(result.warnings, list)
    task = result.summary["task"]
    note(task, result.summary)
    names.update(f"{task}:{name}({','.join(array.dims)})" for name, array in result.data.variables.items())
    return result.summary


def command(*words):
    with contextlib.redirect_stdout(io.StringIO()) as shown:
        try:
            main(list(words))
        except SystemExit as stop:
            assert not stop.code, words
    return shown.getvalue()


def close(value, expected):
    return abs(value / expected - 1) < 1e-4


@ensemble.define_model(
    params={"beta": 0.5, "gamma": 0.2, "N": 1000},
    states={"S": "N - I", "I": 1},
    infected=["I"],
    time={"end": 20},
    uncertain={"beta": [0.4, 0.6], "gamma": {"spread": 0.1}},
    outputs={"ill": "final(I)"},
    region=["S + I <= N"],
    source="Any textbook",
    meanings={"beta": "rate of transmission"},
)
def sis(t, y, p):
    return {
        "infection": ensemble.Flow("S", "I", p.beta * y.S * y["I"] / p.N),
        "recovery": ensemble.Flow("I", "S", p.gamma * y.I),
    }


SIR = {
    "name": "mine",
    "params": {"beta": 0.5, "gamma": 0.2, "mu": 0.01},
    "states": {"S": "1 - I", "I": 0.01},
    "let": {"force": "beta * I"},
    "equations": {"S": "mu - force * S - mu * S", "I": "force * S - (gamma + mu) * I"},
    "time": {"end": 20},
    "outputs": {"peak": "max(I)"},
}
INFECTED = {"infected": ["I"], "new_infections": {"I": "force * S"}}
LOGISTIC = 600 / (1 + 599 * np.exp(-0.3 * 20))

# Models and errors
assert isinstance(sis, ensemble.Model) and ensemble.load_model(sis) is sis and ensemble.__version__
assert (sis.name, list(sis.states), list(sis.infected), sis.params["N"]) == ("sis", ["S", "I"], ["I"], 1000)
assert issubclass(ensemble.InputError, ValueError) and issubclass(ensemble.RunError, RuntimeError)
for name in ("sir", "seir", "seiqr", "seitr", "svir", "sveihr", "seir_vaccination", "seir_vaccine_efficacy"):
    ensemble.load_model(name)
for name in ("seitr_two_region", "siqs_screening", "two_city_sir"):
    ensemble.load_model(model=name)

# The user's own draws
runs = ensemble.evaluate(sis, {"beta": [0.5, 0.6]}, {"ill": "final(I)"}, t_end=20, dt="auto", over_time=["I"])
assert close(runs["ill"][0], LOGISTIC) and runs["I"].dims == ("draw", "time")
note("evaluate", runs.attrs)
runs = ensemble.evaluate(
    model=sis, draws={"beta": 0.5}, dt=runs.attrs["dt"], backend="xla", precision="float32", on_failure="drop"
)
assert close(runs["ill"][0], LOGISTIC)

# The tasks
DATA = {"data": {"values": {"day": [5, 10, 15, 20], "ill": [4, 21, 75, 245]}, "time": "day", "start": 0, "until": 20}}
OBSERVE = {"observe": {"seen": {"model": "I", "kind": "level", "noise": "poisson", "column": "ill"}}}
read(
    ensemble.simulate(
        sis,
        define={"day": 10},
        params={"gamma": "1/5"},
        initial={"I": 2},
        interventions=[
            {"param": "beta", "start": "day", "end": 15, "factor": 0.5},
            {"param": "gamma", "start": 18, "value": 0.3},
        ],
        time={"end": 20, "dt": 0.25, "rtol": 1e-4, "save_every": 1},
        outputs={"a": "at(I, 5) + min(S)", "b": "argmax(I) + max(I)", "c": "integral(I) / total(infection) + a"},
        scenarios={"usual": {}},
        starts=[{"S": 900}],
        phase=["S", "I"],
        **DATA,
        **OBSERVE,
    )
)
SPREADS = {
    "beta": {"dist": "uniform", "low": 0.4, "high": 0.6},
    "gamma": {"dist": "normal", "mean": 0.2, "sd": 0.01, "low": 0.1, "high": 0.3},
    "I": {"dist": "loguniform", "low": 1, "high": 5},
    "N": {"dist": "lognormal", "median": 1000, "sigma": 0.1},
    "a": {"dist": "triangular", "low": 0, "mode": 1, "high": 2, "group": "rest"},
    "b": {"dist": "beta", "a": 2, "b": 3, "group": "rest"},
    "c": {"dist": "gamma", "shape": 2, "scale": 1, "group": "rest"},
}
read(
    ensemble.ensemble(
        sis,
        define={"a": 1, "b": 1, "c": 1},
        uncertain=SPREADS,
        n=64,
        seed=1,
        workers=1,
        cluster=None,
        figures=False,
        ensemble={"over_time": ["I"], "thresholds": {"ill": [100, 300]}},
    )
)
read(ensemble.sobol(sis, n=64, sobol={"second_order": True, "engine": "streaming", "over_time": ["I"], "tolerance": 1}))
read(ensemble.morris(sis, n=8, morris={"levels": 4}))
read(ensemble.prcc(sis, n=32))
read(ensemble.local(sis, local={"over_time": ["I"]}))
read(ensemble.fit(sis, n=128, uncertain={"beta": [0.3, 0.8]}, fit={"starts": 2, "max_steps": 100}, **DATA, **OBSERVE))
assert close(read(ensemble.r0(SIR, disease_free={"S": 1}, **INFECTED))["R0"], 0.5 / 0.21)
read(ensemble.equilibria(SIR, **INFECTED))
STEADY = {"R0": "r0()", "ill": "endemic(I)", "either": "stable(endemic) + stable(disease_free)"}
read(ensemble.sweep(SIR, sweep={"beta": {"low": 0.1, "high": 1, "points": 5, "log": True}}, outputs=STEADY, **INFECTED))
read(
    ensemble.attraction(
        {"params": {"k": 1}, "states": {"x": 0.1, "y": 0.1}, "equations": {"x": "-k * x + x^3", "y": "-y"}},
        n=64,
        region=["x >= -0.5", "x <= 0.5", "y >= -0.5", "y <= 0.5"],
        attraction={
            "equilibrium": {"x": 0, "y": 0},
            "states": ["x", "y"],
            "certify": False,
            "enlarge": False,
            "box": {"x": [-2, 2], "y": [-2, 2]},
            "plane": ["x", "y"],
            "lyapunov": "x^2 + y^2",
        },
    )
)
STRATA = {
    "groups": {"young": 500, "old": 500},
    "contacts": [[2, 1], [1, 2]],
    "normalise": True,
    "infectiousness": ["beta"],
    "travel": [[0, 0.01], [0.01, 0]],
    "travellers": ["S"],
    "relative": {"gamma": {"old": 1}},
}
assert close(ensemble.evaluate(sis, {"beta": 0.5}, strata=STRATA)["ill"][0], LOGISTIC)

# The command
assert "sobol" in command("--help") and "sobol" in command("-h") and ensemble.__version__ in command("--version")
assert "131072" in command("experiment=demo", "--cfg", "job") and "--multirun" in command("--hydra-help")
Path("draws.csv").write_text("beta\n0.3\n0.4\n")
Path("study.yaml").write_text("model: sir\ntask: ensemble\ndraws: draws.csv\nfigures: false\n")
for more in ((), ("overwrite=true", "figures=[pdf,svg]"), ("resume=true",)):
    command("study.yaml", "+params.gamma=0.2", "outputs.attack_rate=null", "outputs.last=final(I)", "out=one", *more)
note("command", json.loads(Path("one/summary.json").read_text()))
for flag in ("-m", "--multirun"):
    command(flag, "study.yaml", "params.gamma=0.1,0.2", "out=several", "overwrite=true")
note("multirun", json.loads(Path("several/summary.json").read_text()))
names.update(path.as_posix() for folder in ("one", "several") for path in Path(folder).rglob("*"))

Path("names.txt").write_text("".join(f"{name}\n" for name in sorted(names)))
