from hyperframe.frame import DataFrame, PingFrame, WindowUpdateFrame
from hypothesis import given
from hypothesis import strategies as st

from site_agent.credit import Credit


def update(stream, increment):
    return WindowUpdateFrame(stream, window_increment=increment).serialize()


UPDATES = st.tuples(st.sampled_from([0, 1]), st.integers(1, 2**20))
OTHERS = st.sampled_from(
    [
        DataFrame(1, update(1, 7)).serialize(),
        DataFrame(1, bytes(1 << 14)).serialize(),
        DataFrame(1, b"").serialize(),
        PingFrame(0).serialize(),
        update(3, 5),
        update(1, 0),
    ]
)


@given(st.lists(UPDATES | OTHERS, max_size=12), st.sampled_from([1, 7, 13, 1000, 1 << 20]))
def test_however_the_bytes_arrive_updates_add_up_and_the_rest_passes(frames, size):
    data = b"".join(update(*frame) if isinstance(frame, tuple) else frame for frame in frames)
    credit = Credit(1)
    passed = b"".join(credit.withhold(data[i : i + size]) for i in range(0, len(data), size))
    assert passed == b"".join(frame for frame in frames if isinstance(frame, bytes))
    sums = [sum(f[1] for f in frames if isinstance(f, tuple) and f[0] == s) for s in (0, 1)]
    assert credit.release() == b"".join(update(s, n) for s, n in enumerate(sums) if n)
    assert credit.release() == b""


def test_an_overflowing_window_and_other_protocols_are_left_for_h2_to_refuse():
    credit, largest = Credit(1), update(0, 2**31 - 1)
    assert credit.withhold(largest * 2) == largest
    assert credit.withhold(b"HTTP/1.1 400 Bad Request") == b"HTTP/1.1 400 Bad Request"
