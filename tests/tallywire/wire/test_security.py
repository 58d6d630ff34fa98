import codecs

import pytest

from tallywire.errors import UsageError
from tallywire.wire.address import Address
from tallywire.wire.security import Security, read_token


@pytest.mark.parametrize(
    "data",
    [
        b"sesame",
        b"sesame\n",
        b"sesame \r\n",
        b"\n\tsesame\n\n",
        codecs.BOM_UTF8 + b"sesame\r\n",
        codecs.BOM_UTF16_LE + "sesame\r\n".encode("utf-16-le"),
        codecs.BOM_UTF16_BE + "sesame\n".encode("utf-16-be"),
    ],
)
def test_a_token_file_is_read_however_it_was_saved(tmp_path, data):
    (tmp_path / "token").write_bytes(data)
    assert read_token(tmp_path / "token") == "sesame"


@pytest.mark.parametrize(
    "data",
    [b"", b" \n", b"sesame\nother\n", "sesame\xe9".encode(), b"sesame\xff", b"sesame" * 1000],
    ids=len,
)
def test_what_is_no_token_is_refused_without_being_shown(tmp_path, data):
    (tmp_path / "token").write_bytes(data)
    with pytest.raises(UsageError, match=str(tmp_path)) as refusal:
        read_token(tmp_path / "token")
    assert "sesame" not in str(refusal.value)


@pytest.mark.parametrize(
    "token", ["sesame", "q9/sesame+7w==", "/sesame", "e30.sesame.x", "sesame" * 99]
)
def test_a_token_in_place_of_its_file_is_not_shown(token):
    with pytest.raises(UsageError, match="cannot read the token file") as refusal:
        read_token(token)
    assert "sesame" not in str(refusal.value)


def test_a_missing_file_in_a_real_folder_is_named(tmp_path):
    with pytest.raises(UsageError, match=f"{tmp_path}/absent: no such file"):
        read_token(tmp_path / "absent")


@pytest.mark.parametrize("token", [None, "same"])
def test_a_read_token_needs_another_write_token(token):
    with pytest.raises(UsageError, match="needs a different token"):
        Security(token, "same")


def test_tokens_are_not_in_the_repr():
    assert "sesame" not in repr(Security("sesame-1", "sesame-2"))


def test_listening_beyond_loopback_needs_a_choice(caplog):
    everywhere, loopback = Address.parse(":7420"), Address.parse("localhost:7420")
    with pytest.raises(UsageError, match="open to the network"):
        Security().check_listener(everywhere)
    for security, address in [
        (Security(), loopback),
        (Security(insecure=True), everywhere),
        (Security("sesame"), loopback),
        (Security("sesame"), everywhere),
    ]:
        security.check_listener(address)
        security.warn_if_overheard(address)
    assert caplog.messages == [
        "tokens reach 0.0.0.0:7420 in the clear; add --tls-cert and --tls-key"
    ]
