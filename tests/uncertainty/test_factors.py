import cProfile
import pstats

import pytest

import ensemble
from ensemble import InputError
from ensemble.study.api import read_keys


def wide(count):
    names = [f"p{index}" for index in range(count)]
    model = {"params": dict.fromkeys(names, 1), "states": {"x": 1}, "equations": {"x": "-p0 * x"}}
    return ensemble.load_model(model), {name: [0, 1] for name in names}


def calls_to_read(count):
    model, uncertain = wide(count)
    with cProfile.Profile() as profile:
        read_keys("ensemble", model, {"uncertain": uncertain})
    return pstats.Stats(profile).total_calls


def test_reading_uncertain_is_linear():
    calls_to_read(2)
    assert calls_to_read(1000) < 11 * calls_to_read(100)


def test_too_many_uncertain_values_are_refused():
    model, uncertain = wide(1001)
    with pytest.raises(InputError, match="limit of 1000"):
        ensemble.ensemble(model, uncertain=uncertain)


def test_a_drawn_value_that_is_derived_from_another_is_pointed_out():
    keys = {
        "define": {"ratio": "beta / 3"},
        "params": {"gamma": "ratio"},
        "uncertain": {"gamma": [1, 2], "beta": [1, 2]},
    }
    assert (
        "gamma is drawn itself, so it does not follow beta" in read_keys("ensemble", "sir", keys).sampling_warnings[0]
    )


def test_a_table_outranks_the_models_default_spread():
    keys = {"inputs": {"mobility": {"times": [0, 30], "values": [1, 0.5]}}, "params": {"beta": "0.3 * mobility"}}
    assert read_keys("ensemble", "sir", keys).factors.names == ("gamma",)
