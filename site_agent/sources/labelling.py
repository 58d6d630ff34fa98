"""`--window`, `--label` and `--statsd-label`: which series of a name an input goes to. No I/O."""

import re
import string
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field

from tallywire.errors import UsageError
from tallywire.labels import MAX_KEY_LENGTH, RESERVED_KEYS, check_keys, label_value, split_pairs
from tallywire.series import series_key
from tallywire.windows import parse_window


@dataclass(frozen=True)
class Labelling:
    """Each table is by the label's key. Make it with `parse_labelling`."""

    window_id: str = ""
    fixed: Mapping[str, str] = field(default_factory=dict)  # For every source, as they are kept.
    templates: Mapping[str, str] = field(default_factory=dict)  # These name groups of --match.
    tags: Mapping[str, str] = field(default_factory=dict)

    def ending(self, values: Iterable[tuple[str, str]] = ()) -> str:
        """What makes a series' key of a name without a tab. An empty value gives no label."""
        labels = dict(self.fixed)
        for key, value in values:
            if value:
                labels[key] = label_value(value)
        return series_key("", self.window_id, labels)


PLAIN = Labelling()


def parse_labelling(
    window: str | None = None,
    timezone: str | None = None,
    labels: Sequence[str] = (),
    tags: Sequence[str] = (),
) -> Labelling:
    parsed = parse_window(window, timezone)
    fixed, templates, tags_by_key = {}, {}, dict[str, str]()
    for key, template in split_pairs(labels, "--label").items():
        if not template:
            raise UsageError(f"--label '{key}=' has no value; write KEY=VALUE or KEY={{group}}")
        parts = template_parts(template, f"--label {f'{key}={template}'!r}")
        if any(group is not None for _, group in parts):
            templates[key] = template
        else:
            fixed[key] = label_value("".join(text for text, _ in parts))
    for tag in tags:
        key = key_of_tag(tag)
        if (other := tags_by_key.setdefault(key, tag)) != tag:
            raise UsageError(f"the tags {other!r} and {tag!r} would both be {key!r}; keep one")
    check_keys(fixed | tags_by_key)
    return Labelling(parsed.id if parsed else "", fixed, templates, tags_by_key)


def key_of_tag(tag: str) -> str:
    """Whoever runs the site can seldom rename its clients' tags, so every tag has a key."""
    key = re.sub("[^a-z0-9_]", "_", tag.lower())
    if key in RESERVED_KEYS or not key[:1].isalpha():
        key = f"tag_{key}"
    return key[:MAX_KEY_LENGTH]


def template_parts(template: str, flag: str) -> list[tuple[str, str | None]]:
    """Each run of text, and the name of the group that follows it. `flag` is for the errors."""
    try:
        parts = list(string.Formatter().parse(template))
    except ValueError as error:
        raise UsageError(
            f"{flag} has an unpaired brace; write {{group}}, or double the brace"
        ) from error
    if any(spec or conversion for _, _, spec, conversion in parts):
        raise UsageError(f"{flag} formats a group; put only its name between the braces")
    return [(text, group) for text, group, _, _ in parts]
