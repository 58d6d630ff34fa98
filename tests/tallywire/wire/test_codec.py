import dataclasses

import pytest

from tallywire import messages as m
from tallywire.errors import PeerError
from tallywire.wire import codec
from tallywire.wire.sizes import gamma_bits, size_by_encoding, size_of
from tallywire.wire.traffic import Traffic
from tallywire.wire.v1 import site_pb2

EXAMPLES = {int: 7, str: "näme", bool: True, float: 0.125, bytes: b"\xff"}
EXAMPLES |= {tuple[kind, ...]: (value, kind()) for kind, value in EXAMPLES.items()}
TYPES = [
    (direction, getattr(m, field.message_type.name), field.message_type)
    for direction, envelope in (("up", site_pb2.Up), ("down", site_pb2.Down))
    for field in envelope.DESCRIPTOR.fields
]


@pytest.mark.parametrize(("direction", "plain", "descriptor"), TYPES)
def test_every_message_survives_the_wire(direction, plain, descriptor):
    fields = dataclasses.fields(plain)
    assert {field.name for field in fields} == set(descriptor.fields_by_name)
    batch = [plain(*(EXAMPLES[f.type] for f in fields)), plain(*(f.type() for f in fields))]
    (frame,) = codec.encode(batch)
    assert codec.decode(direction, frame) == batch


def test_a_remembered_frame_is_that_of_its_own_message():
    alike = [m.CountRequest(1), m.ExactRequest(1), m.Broadcast(1, 0), m.ExactRequest(2)]
    for message in alike * 2:
        assert codec.decode("down", *codec.encode([message])) == [message]


def test_a_long_batch_is_split_into_frames_that_are_accepted():
    batch = [m.Open(i, "x" * 200, 2**62) for i in range(5_000)]
    frames = list(codec.encode(batch))
    assert max(map(len, frames)) < 1 << 20
    assert [message for frame in frames for message in codec.decode("up", frame)] == batch


@pytest.mark.parametrize("frame", [b"\xff\xff", b"\x0a\x00", b"\x0a\x03\xfa\x01\x00"])
def test_a_frame_that_makes_no_sense_is_the_peers_fault(frame):
    with pytest.raises(PeerError):
        codec.decode("up", frame)


def test_bits_are_a_tag_and_elias_gamma_numbers():
    assert [gamma_bits(n) for n in (0, 1, 2, 3, 6, 7)] == [1, 3, 3, 5, 5, 7]
    assert size_of(m.ReportSample(0))[0] == 3 + 1 + 1 + 1
    assert size_of(m.Broadcast(0, -1))[0] == size_of(m.Broadcast(0, 1))[0] == 3 + 1 + 3
    assert size_of(m.ReportCount(2, 1_000))[0] == 3 + 3 + 19


@pytest.mark.parametrize("count", [0, 1, 127, 128, 2**40, 2**63])
def test_bytes_are_those_of_the_protobuf_encoding(count):
    envelope = site_pb2.Up(report_count=site_pb2.ReportCount(counter_id=300, count=count))
    assert size_of(m.ReportCount(300, count))[1] == envelope.ByteSize()


@pytest.mark.parametrize(("plain", "descriptor"), [kind[1:] for kind in TYPES])
def test_the_size_is_right_at_every_edge_of_every_number(plain, descriptor):
    fields = dataclasses.fields(plain)
    example = plain(*(EXAMPLES[field.type] for field in fields))
    assert size_of(example)[1] == codec.encoded_size(example)
    edges = [2**power + step for power in range(31) for step in (-1, 0, 1)]
    for name in [field.name for field in fields if field.type is int]:
        field = descriptor.fields_by_name[name]
        signed = field.type in (field.TYPE_SINT32, field.TYPE_SINT64, field.TYPE_INT64)
        bits_of_zero = size_of(dataclasses.replace(example, **{name: 0}))[0]
        for value in edges + [-edge for edge in edges if signed]:
            message = dataclasses.replace(example, **{name: value})
            coded = 2 * abs(value) - (value > 0) if signed else value
            bits = bits_of_zero - gamma_bits(0) + gamma_bits(coded)
            assert size_of(message) == (bits, codec.encoded_size(message)), message
            assert size_of(message) == size_by_encoding(message)


@pytest.mark.parametrize("letter", ["a", "é"])
def test_the_size_is_right_for_text_of_any_length(letter):
    for length in [*range(140), *range(8_180, 8_200), *range(16_370, 16_390)]:
        message = m.Start(letter * length, total=1)
        assert size_of(message) == size_by_encoding(message), length


@pytest.mark.parametrize("need", [0, 1, 127, 128, 2**63])
def test_the_size_is_right_for_a_list_of_any_length(need):
    for length in range(140):
        message = m.Claim(1, needs=(need,) * length, is_last=True)
        assert size_of(message) == size_by_encoding(message), length


def test_set_up_and_reads_are_no_part_of_the_protocols_cost():
    traffic = Traffic()
    traffic.record([m.Open(0, "a"), m.ExactRequest(0), m.ReportSample(0), m.ReportSample(0)])
    traffic.record_call("up", "get", 10)
    assert traffic.of_protocol() == traffic.by_type()["up", "report_sample"] == (2, 12, 4)
    assert traffic.by_type()["up", "get"] == (1, 80, 10)
