"""Flags that several commands share."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

import click
from click.core import ParameterSource

from tallywire.environment import find_client_token, find_token, variable_of
from tallywire.errors import UsageError
from tallywire.numerals import real_number, whole_number
from tallywire.protocols.registry import PROTOCOLS, protocol_for
from tallywire.protocols.settings import Settings
from tallywire.wire.address import DEFAULT_COORDINATOR, Address, Addresses
from tallywire.wire.security import Security

Decorator = Callable[[Callable[..., Any]], Callable[..., Any]]


class _Option(click.Option):
    """Reads numbers as users type them. The option's own type then checks their range."""

    def type_cast_value(self, ctx: click.Context, value: Any) -> Any:
        try:
            value = self._read_numbers(value)
        except UsageError as error:
            raise click.BadParameter(str(error), ctx, self) from None
        return super().type_cast_value(ctx, value)

    def _read_numbers(self, value: Any) -> Any:
        if isinstance(value, list | tuple):
            return [self._read_numbers(each) for each in value]
        if isinstance(value, str) and isinstance(self.type, click.types.IntParamType):
            return whole_number(value)
        if isinstance(value, str) and isinstance(self.type, click.types.FloatParamType):
            return real_number(value)
        return value


def option(flag: str, *names: str, **settings: Any) -> Decorator:
    """A click option that can also be set as TALLYWIRE_<FLAG>, and takes 100k or 1% as a number."""
    settings.setdefault("show_default", True)
    return click.option(flag, *names, cls=_Option, envvar=variable_of(flag), **settings)


def address_option(flag: str, *names: str, kind: Any = Address, **settings: Any) -> Decorator:
    def parse(context: click.Context, parameter: click.Parameter, text: str | None) -> Any:
        try:
            return None if text is None else kind.parse(text)
        except UsageError as error:
            raise UsageError(f"{flag}: {error}") from None

    return option(flag, *names, metavar="HOST:PORT", callback=parse, **settings)


def bundle(
    keyword: str, build: Callable[..., Any], names: Sequence[str], *options: Decorator
) -> Decorator:
    """Adds the options, and hands the command one argument that is built from their values."""

    def decorate(command: Callable[..., Any]) -> Callable[..., Any]:
        @functools.wraps(command)
        def wrapper(**values: Any) -> Any:
            built = build(**{name: values.pop(name) for name in names})
            return command(**values, **{keyword: built})

        decorated: Callable[..., Any] = wrapper
        for add in reversed(options):
            decorated = add(decorated)
        return decorated

    return decorate


def was_given(name: str) -> bool:
    """Whether the user set this flag of the running command, even if to its default."""
    return _source_of(name) not in (None, ParameterSource.DEFAULT)


def is_from_environment(name: str) -> bool:
    return _source_of(name) is ParameterSource.ENVIRONMENT


def _source_of(name: str) -> ParameterSource | None:
    context = click.get_current_context(silent=True)
    return context.get_parameter_source(name) if context else None


def field_names(cls: Any) -> list[str]:
    return [field.name for field in dataclasses.fields(cls)]


def _settings(**values: Any) -> Settings:
    settings = Settings(**values)
    protocol_for(settings)
    return settings


def _to_connect(token_file: str | None, **rest: Any) -> Security:
    return Security(find_client_token(token_file), **rest)


def _to_listen(token_file: str | None, read_token_file: str | None, **rest: Any) -> Security:
    tokens = find_token("token", token_file), find_token("read_token", read_token_file)
    return Security(*tokens, **rest)


coordinator_option = address_option(
    "--coordinator",
    kind=Addresses,
    default=DEFAULT_COORDINATOR,
    help="The coordinator's gRPC address, or several with commas.",
)
json_option = option("--json", "as_json", is_flag=True, help="Print JSON, one object a line.")
epsilon_option = option("--epsilon", default=Settings.epsilon, help="The relative error allowed.")
delta_option = option(
    "--delta", default=Settings.delta, help="The chance of a larger error, at any one moment."
)

protocol_options = bundle(
    "settings",
    _settings,
    field_names(Settings),
    option(
        "--protocol",
        type=click.Choice(list(PROTOCOLS)),
        default=Settings.protocol,
        help="When sites report. auto sends the fewest messages; the last three are for study.",
    ),
    epsilon_option,
    delta_option,
    option("--c", type=float, help="The paper's safety factor, in place of one chosen by --delta."),
    option(
        "--horizon", type=int, metavar="N", help="Let --delta cover all moments up to N events."
    ),
    option(
        "--p-grid",
        default=Settings.p_grid,
        help="How many sampling probabilities to choose from in each halving.",
    ),
    option(
        "--compact-counts", is_flag=True, help="Round counts, so that their size does not grow."
    ),
)

_CONNECT_NAMES = ("token_file", "tls_cert", "tls_key", "tls_ca")
_CONNECT_OPTIONS = (
    option("--token-file", metavar="FILE", help="A file with the token; or set TALLYWIRE_TOKEN."),
    option("--tls-cert", metavar="FILE", help="This process's certificate chain (PEM)."),
    option("--tls-key", metavar="FILE", help="The certificate's key (PEM)."),
    option("--tls-ca", metavar="FILE", help="The authority that must have signed the other end."),
)
connect_options = bundle("security", _to_connect, _CONNECT_NAMES, *_CONNECT_OPTIONS)
listen_options = bundle(
    "security",
    _to_listen,
    (*_CONNECT_NAMES, "read_token_file", "insecure"),
    *_CONNECT_OPTIONS,
    option(
        "--read-token-file",
        metavar="FILE",
        help="A second token, which can only read; or set TALLYWIRE_READ_TOKEN.",
    ),
    option("--insecure", is_flag=True, help="Listen beyond loopback without authentication."),
)
