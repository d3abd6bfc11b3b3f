import click

from bandmarket_runtime.tables import TableLayout


def test_words_go_left_and_numbers_right():
    rows = [("tenant", "K"), ("{a}", "1,200")]
    layout = TableLayout.fitting(rows, labels=1, gap="  ")
    assert [layout.line(row) for row in rows] == ["tenant      K", "{a}     1,200"]


def test_colour_takes_no_room_and_a_wide_cell_is_not_cut():
    line = TableLayout([4, 2]).line([click.style("ok", fg="green"), "12345"])
    assert click.unstyle(line) == "ok   12345"
