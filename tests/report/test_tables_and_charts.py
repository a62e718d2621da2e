import csv
from functools import partial

import numpy as np
import pytest

from ensemble.report.plots import index_plots
from ensemble.report.plots.style import render
from ensemble.report.result import Chart, Table
from ensemble.report.tables import print_tables, write_csv


def test_users_text_stays_text_in_a_csv_on_the_terminal_and_in_a_figure(tmp_path, capsys):
    table = Table("[bold]t", ["name", "value"], [("=1+1", -2.5), ("[red]a:smile:", np.nan)])
    write_csv(table, tmp_path / "t.csv")
    with (tmp_path / "t.csv").open() as file:
        assert list(csv.reader(file))[1:] == [["'=1+1", "-2.5"], ["[red]a:smile:", ""]]
    print_tables([table])
    assert "[red]a:smile:" in capsys.readouterr().out
    chart = Chart("", partial(index_plots.tornado, elasticities={r"$\nonsense{$": 1.0}, title="R0"))
    assert rb"$\nonsense{$" in render(chart, ["svg"])["svg"]


@pytest.mark.parametrize("count", [2, 40])
def test_labels_of_bars_do_not_overlap(count):
    names, boxes = [f"parameter_{index}" for index in range(count)], []

    def draw(figure):
        indices = {kind: np.full((2, count), 0.02) for kind in ("S1", "S1_conf", "ST", "ST_conf")}
        index_plots.bars(figure, ["a", "b"], names, indices)
        figure.draw_without_rendering()
        boxes.extend(text.get_window_extent() for text in figure.axes[0].get_yticklabels())

    render(Chart("", draw), [])
    assert [box.count_overlaps(boxes) for box in boxes] == [1] * count
