"""What a Shard takes and gives, as JSON, for the way between two coordinators."""

import dataclasses
import json
from datetime import datetime
from typing import Any

from coordinator.runtime.views import CounterFigures, Kind, Ranking, SiteFigures
from tallywire.errors import LimitError, TallywireError, UnknownCounterError, UsageError
from tallywire.labels import Labels
from tallywire.reading import QuotaReading, Reading
from tallywire.series import Series
from tallywire.windows import moment

_RECORDS = (CounterFigures, Kind, QuotaReading, Ranking, Reading, Series, SiteFigures)
_ERRORS = (LimitError, UnknownCounterError, UsageError, TallywireError)
_MAKERS: dict[str, Any] = {kind.__name__: kind for kind in (*_RECORDS, *_ERRORS)}
_MAKERS |= {"Labels": lambda *pairs: Labels(pairs), "dict": lambda *pairs: dict(pairs)}
_MAKERS["datetime"] = moment


def dumps(value: Any) -> bytes:
    return json.dumps(_plain(value), ensure_ascii=False).encode(errors="surrogatepass")


def loads(data: bytes) -> Any:
    """A tuple comes back as a list. Raises ValueError, TypeError or KeyError for nonsense."""
    return json.loads(data.decode(errors="surrogatepass"), object_hook=_made)


def _plain(value: Any) -> Any:
    if value is None or isinstance(value, str | int | float):
        return value
    if isinstance(value, datetime):
        return {"datetime": [int(value.timestamp())]}
    if isinstance(value, dict):
        return {type(value).__name__: list(value.items())}
    if isinstance(value, TallywireError):
        return {next(k for k in _ERRORS if isinstance(value, k)).__name__: [str(value)]}
    if isinstance(value, Reading | QuotaReading):
        parts = [_plain(getattr(value, field.name)) for field in dataclasses.fields(value)]
    else:
        parts = list(map(_plain, value))
    return {type(value).__name__: parts} if isinstance(value, _RECORDS) else parts


def _made(tagged: dict[str, list[Any]]) -> Any:
    ((name, parts),) = tagged.items()
    return _MAKERS[name](*parts)
