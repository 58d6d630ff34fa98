import pytest
from h2.exceptions import ProtocolError
from hyperframe.frame import DataFrame, Frame, GoAwayFrame, PingFrame, WindowUpdateFrame
from hypothesis import given
from hypothesis import strategies as st

from site_agent.transport.flow import MAX_FRAME_BYTES, WINDOW_BYTES, Flow


def update(stream, increment):
    return WindowUpdateFrame(stream, window_increment=increment).serialize()


def data(body, padding=0):
    return DataFrame(1, body, pad_length=padding, flags=["PADDED"] * bool(padding)).serialize()


def send_all(flow, unsent, initial_window=WINDOW_BYTES):
    """The bytes that it lets out, as hyperframe reads them."""
    sent = b""
    while raw := flow.frame(unsent, initial_window):
        frame, size = Frame.parse_frame_header(memoryview(raw[:9]))
        frame.parse_body(memoryview(raw[9:]))
        assert (type(frame), frame.stream_id, size) == (DataFrame, 1, len(raw) - 9)
        assert size <= MAX_FRAME_BYTES
        sent += frame.data
    return sent


BODIES = [b"", b"x", update(1, 7), bytes(MAX_FRAME_BYTES - 4)]
FOR_H2 = [PingFrame(0).serialize(), update(3, 5), DataFrame(3, b"other").serialize()]
# Each frame, and what it must yield.
FRAMES = [(data(body, padding), [(True, body)]) for body in BODIES for padding in (0, 3)]
FRAMES += [(frame, [(False, frame)]) for frame in FOR_H2] + [(update(0, 9), []), (update(1, 9), [])]


@given(st.lists(st.sampled_from(FRAMES), max_size=12), st.sampled_from([1, 7, 13, 1000, 1 << 20]))
def test_however_the_bytes_arrive_the_frames_come_out_whole_and_in_order(frames, size):
    raw, flow = b"".join(frame for frame, _ in frames), Flow()
    parts = [part for i in range(0, len(raw), size) for part in flow.receive(raw[i : i + size])]
    assert parts == [part for _, expected in frames for part in expected]


def test_it_sends_what_both_windows_allow_and_no_more():
    text = bytes(range(256)) * 1000
    flow, unsent = Flow(), bytearray(text)
    assert send_all(flow, unsent, initial_window=100) == text[:100]
    assert send_all(flow, unsent, initial_window=50) == b""
    list(flow.receive(update(1, 60)))
    assert send_all(flow, unsent, initial_window=50) == text[100:110]
    assert send_all(flow, unsent, initial_window=10**6) == text[110:WINDOW_BYTES]
    list(flow.receive(update(0, 10**6)))
    assert send_all(flow, unsent, initial_window=10**6) == text[WINDOW_BYTES:]


def test_the_peer_gets_back_all_that_it_used_with_its_padding_but_not_after_each_frame():
    flow, frame = Flow(), data(bytes(9_990), padding=9)
    answers = []
    for _ in range(5):
        list(flow.receive(frame))
        answers.append(flow.acknowledge())
    assert answers == [b"", b"", b"", update(0, 40_000) + update(1, 40_000), b""]


def test_the_end_of_the_stream_reaches_h2_after_its_data():
    last, end = (DataFrame(1, body, flags=["END_STREAM"]).serialize() for body in (b"last", b""))
    assert list(Flow().receive(last)) == [(True, b"last"), (False, end)]


@pytest.mark.parametrize(
    "raw",
    [
        b"SSH-2.0-OpenSSH_9.2\r\n",
        data(bytes(MAX_FRAME_BYTES + 1))[:9],
        b"\0\0\0\0\x08\0\0\0\1",
        b"\0\0\2\0\x08\0\0\0\1\2x",
    ],
    ids=["another protocol", "too long", "no length of padding", "too much padding"],
)
def test_impossible_frames_are_refused(raw):
    with pytest.raises(ProtocolError):
        list(Flow().receive(raw))


@pytest.mark.parametrize(
    ("last_stream", "error", "graceful"),
    [(1, 0, True), (2**31 - 1, 0, True), (0, 0, False), (1, 2, False)],
)
def test_only_a_goaway_that_spares_the_stream_is_kept_from_h2(last_stream, error, graceful):
    flow, raw = Flow(), GoAwayFrame(0, last_stream, error, b"why").serialize()
    assert list(flow.receive(raw)) == ([] if graceful else [(False, raw)])
    assert flow.draining == graceful


def test_a_refused_stream_restarts_once_with_all_its_data_and_a_fresh_window():
    flow, unsent = Flow(), bytearray(b"abcdef")
    assert send_all(flow, unsent, initial_window=4) == b"abcd"
    assert flow.restart(unsent)
    assert flow.frame(unsent, 5) == DataFrame(3, b"abcde").serialize()
    assert not flow.restart(unsent)
