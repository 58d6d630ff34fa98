"""What may name a counter or a site, and how foreign text is shown safely."""

from tallywire.errors import UsageError

MAX_NAME_BYTES = 200


def name_fault(name: str) -> str | None:
    """Says what is wrong with a name, or None if it is printable text of up to 200 bytes."""
    if not name:
        return "is empty"
    if not name.isprintable():
        return "holds a character that is not printable"
    if len(name.encode()) > MAX_NAME_BYTES:
        return f"is longer than {MAX_NAME_BYTES} bytes"
    return None


def check_name(name: str, kind: str = "counter") -> str:
    if not isinstance(name, str):
        raise TypeError(f"a {kind} name must be text, not {type(name).__name__}")
    if fault := name_fault(name):
        raise UsageError(
            f"the {kind} name {name[:60]!r} {fault}; "
            f"use printable text of up to {MAX_NAME_BYTES} bytes"
        )
    return name


def printable(text: str) -> str:
    """Escapes line breaks and control codes, so that text cannot steer a terminal or a log."""
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in text)
