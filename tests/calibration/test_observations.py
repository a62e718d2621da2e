import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from ensemble import InputError, load_model
from ensemble.calibration.counts import longest_rise
from ensemble.calibration.observations import Observations
from ensemble.model.expressions.tree import show
from ensemble.model.scenario import Scenario

SIR = Scenario.of(load_model("sir"))


def table(cases, days=None):
    return {"values": {"date": [f"2020-03-{day:02}" for day in days or range(1, len(cases) + 1)], "cases": cases}}


def read(data, **spec):
    observations = Observations.read(data, {"cases": {"model": "infection", **spec}}, SIR)
    return observations.entries[0], " ".join(observations.warnings)


def intervals(entry):
    return np.c_[entry.column.since, entry.column.times, entry.column.values].tolist()


def test_cumulative_counts_are_differenced_across_gaps():
    entry, warnings = read(table([1, 5, None, 9]), kind="cumulative")
    assert intervals(entry) == [[0, 1, 4], [1, 3, 4]]
    assert not warnings


def test_falls_and_trailing_zeros_are_named_with_a_way_to_go_on():
    data = table([1, 5, 4, 9, 0, 0, 0, 0, 0])
    with pytest.raises(InputError, match=r"2020-03-03 \(4\), 2020-03-05 \(0\).*falls=drop.*until=2020-03-04"):
        read(data, kind="cumulative")
    entry, warnings = read(data, kind="cumulative", falls="drop")
    assert intervals(entry) == [[0, 2, 3], [2, 3, 5]]
    assert "2020-03-02 (5), 2020-03-05 (0)" in warnings


def test_the_falls_in_surabaya(real_files):
    with pytest.raises(InputError, match=r"2020-04-26 \(367\), 2020-05-02 \(495\), 2020-08-02 \(0\)"):
        read(real_files / "surabaya_2020.csv", column="pos_total", kind="cumulative")
    entry, _ = read(real_files / "surabaya_2020.csv", column="pos_total", kind="cumulative", falls="drop")
    assert entry.column.values.sum() == 8756 - 12


@given(st.lists(st.integers(0, 5), max_size=8))
def test_the_fewest_rows_are_dropped(values):
    kept = longest_rise(np.array(values))
    assert kept == sorted(set(kept))
    assert [values[i] for i in kept] == sorted(values[i] for i in kept)
    assert not any(list(rows) == sorted(rows) for rows in itertools.combinations(values, len(kept) + 1))


def test_levels_that_drop_to_zero_get_a_warning_unless_they_fade():
    assert "data.until=2020-03-02" in read(table([300, 280, 0, 0]), model="I")[1]
    assert not read(table([30, 2, 0, 0]), model="I")[1]


def test_incidence_counts_the_time_since_the_row_before():
    data = table([1, 2, None, 4, 5], days=[1, 2, 3, 4, 7])
    entry, warnings = read(data, kind="incidence")
    assert intervals(entry) == [[0, 1, 2], [2, 3, 4], [3, 6, 5]]
    assert "left out 2020-03-01 (1)" in warnings
    assert "period=1" in warnings
    entry, warnings = read(data | {"start": "2020-02-29"}, kind="incidence", period=1)
    assert intervals(entry) == [[0, 1, 1], [1, 2, 2], [3, 4, 4], [6, 7, 5]]
    assert not warnings


@pytest.mark.parametrize(
    ("model", "quantity", "doubted"),
    [
        ("0.3 * infection", "integral(0.3 * infection)", False),
        ("N - S", "N - S", False),
        ("gamma * I", "integral(gamma * I)", True),
        ("final(0.3 * R)", "final(0.3 * R)", False),
    ],
)
def test_a_count_is_of_a_rate_or_of_a_running_total(model, quantity, doubted):
    entry, warnings = read(table([1, 2]), model=model, kind="cumulative")
    assert (show(entry.quantity), "taken for a rate" in warnings) == (quantity, doubted)


@pytest.mark.parametrize(
    ("model", "doubted"), [("I", True), ("S", True), ("I + R", False), ("N - S", False), ("final(I)", False)]
)
@pytest.mark.parametrize("kind", ["incidence", "cumulative"])
def test_states_that_people_leave_are_no_running_total(model, doubted, kind):
    assert ("net change" in read(table([1, 2]), model=model, kind=kind)[1]) == doubted


def test_columns_name_states_and_flows_in_any_letter_case():
    values = {"day": [1, 2], "Infection": [3, 4], "i": [5, 6], "r": ["Wien", "Wien"]}
    entries = Observations.read({"values": values, "where": {"r": "Wien"}}, None, SIR).entries
    assert {entry.name: entry.column.values.tolist() for entry in entries} == {"infection": [3, 4], "I": [5, 6]}


@pytest.mark.parametrize(("own", "count"), [({"age": "young"}, 1), ({"age": "old", "Region": "B"}, 1000)])
def test_a_table_adds_its_where_to_the_shared_one(own, count):
    values = {"day": [1] * 4, "region": list("AABB"), "age": ["young", "old"] * 2, "cases": [1, 10, 100, 1000]}
    data = {"values": values, "where": {"region": "A"}, "repeats": "sum", "part": {"where": own}}
    (entry,) = Observations.read(data, {"cases": {"model": "I", "data": "part"}}, SIR).entries
    assert entry.column.values.tolist() == [count]


def test_the_default_noise_follows_the_numbers():
    assert read(table([1, 2]))[0].noise.name == "negative_binomial"
    assert read(table([0.1, 0.2]))[0].noise.name == "gaussian"


def test_named_tables_share_keys_and_one_start():
    data = {"east": table([1, 2, 3]), "west": table([4, 5], days=[2, 3])}
    observe = {name: {"model": "I", "data": name, "column": "cases"} for name in data}
    with pytest.raises(InputError, match=r"data\.start: .*east on 2020-03-01, west on 2020-03-02"):
        Observations.read(data, observe, SIR)
    east, west = Observations.read(data | {"start": "2020-03-01"}, observe, SIR).entries
    assert (east.column.times.tolist(), west.column.times.tolist()) == ([0, 1, 2], [1, 2])


@pytest.mark.parametrize(
    ("data", "spec", "message"),
    [
        (None, {}, "data.file=cases.csv"),
        (table([1, 2]) | {"strat": 1}, {}, "Did you mean `start`"),
        (table([1, 2]), {"column": "deaths"}, "Known: date, cases"),
        (table([1, "many"]), {}, "row .*many"),
        (table([1, -2]), {}, r"negative on 2020-03-02 \(-2\)"),
        (table([1, 2.5]), {"noise": "poisson"}, r"whole counts.*2020-03-02 \(2.5\)"),
        (table([1]), {}, "every observation is at t = 0"),
        (table([1]), {"kind": "cumulative"}, "no observation is left"),
        (table([1, 2]), {"model": "onset"}, r"observe\.cases\.model: unknown"),
        (table([1, 2]), {"model": "2 * total(infection)"}, "enclose the whole"),
        (table([1, 2]), {"kind": "daily"}, "unknown kind"),
        (table([1, 2]), {"period": 7}, "only with `kind: incidence`"),
        (table([1, 2]), {"noise": "poisson", "sd": 1}, "no such parameter"),
        (table([1, 2]), {"sd": 0}, "above 0"),
        (table([1, 2]), {"sd": {"dist": "normal", "mean": 1, "sd": 1}}, "low: 0"),
        (table([1, 2]), {"dispersion": 10}, "overdispersion: 1/k"),
    ],
)
def test_bad_input(data, spec, message):
    with pytest.raises(InputError, match=message):
        read(data, **spec)
