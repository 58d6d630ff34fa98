from hypothesis import given
from hypothesis import strategies as st
from prometheus_client.parser import text_string_to_metric_families

from tallywire.serving.exposition import PIECE_LINES, ByCounter, labels_of, pieces

NAMES = st.text(st.sampled_from('\\"n{},= #é\n'), min_size=1) | st.text(
    st.characters(categories=["L", "N", "P", "S"]), min_size=1
)


@given(st.dictionaries(NAMES, st.integers(0, 2**53) | st.floats(0, 1), min_size=1))
def test_the_standard_parser_reads_back_every_name_and_value(values):
    lines = [(labels_of(name), value) for name, value in values.items()]
    page = b"".join(pieces([ByCounter("things_total", "counter", "Things.", lines)]))
    (family,) = text_string_to_metric_families(page.decode())
    assert (family.type, family.documentation) == ("counter", "Things.")
    assert {sample.labels["counter"]: sample.value for sample in family.samples} == values


def test_many_counters_come_in_short_pieces():
    values = ((f"counter-{number}", number) for number in range(10 * PIECE_LINES + 1))
    lines = [piece.count(b"\n") for piece in pieces([ByCounter("things", "gauge", "-", values)])]
    assert lines == [2, *[PIECE_LINES] * 10, 1]
