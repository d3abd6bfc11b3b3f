import click

from bandmarket_runtime.tables import TableLayout, labelled


def test_words_go_left_and_numbers_right():
    rows = [("tenant", "K"), ("{a}", "1,200")]
    layout = TableLayout.fitting(rows, labels=1, gap="  ")
    assert [layout.line(row) for row in rows] == ["tenant      K", "{a}     1,200"]


def test_colour_takes_no_room_and_a_wide_cell_is_not_cut():
    line = TableLayout([4, 2]).line([click.style("ok", fg="green"), "12345"])
    assert click.unstyle(line) == "ok   12345"


def test_rows_that_come_one_by_one_stand_under_their_headings():
    layout = TableLayout.headed({"time": 5, "K": 6}, labels=1)
    assert [click.unstyle(layout.header), layout.line(["12:00", "1,200"])] == ["time       K", "12:00  1,200"]


def test_facts_stand_one_below_the_other_after_their_labels():
    facts = [("pool", "edge"), ("network", "2 links"), ("", "up")]
    assert labelled(facts) == "pool     edge\nnetwork  2 links\n         up"
