import pytest

from tallywire.cli.tables import table_lines


@pytest.mark.parametrize("variables", [{}, {"COLUMNS": "10", "FORCE_COLOR": "1"}, {"TERM": "dumb"}])
def test_cells_are_aligned_and_never_styled_shortened_or_wrapped(monkeypatch, variables):
    for name, value in variables.items():
        monkeypatch.setenv(name, value)
    long = "a few words " * 20 + "end"
    rows = [("name", "n", "note"), ("[bold]x", "1,000", long), (":smile:", "2", "")]
    assert table_lines(rows, left=(0, 2)) == [
        "name         n  note",
        f"[bold]x  1,000  {long}",
        ":smile:      2",
    ]
