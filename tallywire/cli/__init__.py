"""The `tallywire` command. Each subcommand is loaded only when it is called."""

import importlib
import os
import re
import sys

import click

from tallywire import environment, process
from tallywire.errors import TallywireError, UsageError
from tallywire.names import printable

COMMANDS = {
    "coordinator": "coordinator.command",
    "site": "site_agent.daemon.command",
    "get": "tallywire.cli.reading",
    "watch": "tallywire.cli.reading",
    "delete": "tallywire.cli.reading",
    "write-off": "tallywire.cli.reading",
    "quotas": "tallywire.cli.quotas",
    "status": "tallywire.cli.status",
    "migrate": "coordinator.migrate",
    "demo": "adversary.demo",
    "attack": "adversary.commands",
    "replay": "adversary.commands",
    "experiment": "adversary.experiment.command",
    "plan": "tallywire.cli.plan",
}

# Our container image sets these for every command.
_IMAGE_VARIABLES = {"TALLYWIRE_LISTEN", "TALLYWIRE_HTTP"}
_PASSWORD = re.compile(r"(postgres[\w+]*:/+[^\s:@/]*:|\bpassword=)\S+")


def _load(name: str) -> click.Command:
    module = importlib.import_module(COMMANDS[name])
    command: click.Command = getattr(module, name.replace("-", "_"))
    return command


def _warn_of_stray_variables(running: str) -> None:
    """One environment may serve several commands, so a variable is stray only if none reads it."""
    known = {*environment.LIBRARY_VARIABLES, *_IMAGE_VARIABLES}
    for name in (running, *COMMANDS):
        known.update(each.envvar for each in _load(name).params if isinstance(each.envvar, str))
        if not (strays := environment.stray_variables(known)):
            return  # As a rule, before any other command has been loaded.
    environment.warn_of(strays, known)


class _LazyGroup(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(COMMANDS)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        return _load(cmd_name) if cmd_name in COMMANDS else None

    def format_commands(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        """Wraps each command's first sentence, which click would cut short."""
        rows = [(name, _load(name).get_short_help_str(sys.maxsize)) for name in COMMANDS]
        with formatter.section("Commands"):
            formatter.write_dl(rows)


@click.group(
    cls=_LazyGroup,
    invoke_without_command=True,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)
@click.version_option(package_name="tallywire")
@click.pass_context
def tallywire(context: click.Context) -> None:
    """Keeps fresh global counts, and enforces quotas, across many sites on very little traffic.

    Every flag can also be set in the environment: --state-dir as TALLYWIRE_STATE_DIR.
    A number can be written as 1e6, 100k, 1,000,000 or 1%.
    """
    if context.invoked_subcommand is None:
        click.echo(context.get_help(), err=True)
        context.exit(2)
    _warn_of_stray_variables(context.invoked_subcommand)


def main() -> None:
    process.prepare()
    process.log_to_stderr()
    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        sys.exit(tallywire.main(prog_name="tallywire", standalone_mode=False))
    except click.UsageError as error:
        command = error.ctx.command_path if error.ctx else "tallywire"
        _fail(f"{' '.join(error.format_message().split()).rstrip('.')}; see {command} --help", 2)
    except TallywireError as error:
        _fail(str(error), 2 if isinstance(error, UsageError) else 1)
    except (click.Abort, KeyboardInterrupt):
        _fail("interrupted", 1)
    except OSError as error:
        _fail(f"{error.filename or 'the system'}: {error.strerror or error}", 1)


def _fail(message: str, status: int) -> None:
    # An error may quote a database's URL that was given in the wrong place.
    message = _PASSWORD.sub(r"\1…", message)
    print(f"error: {printable(message)}", file=sys.stderr)
    # Output that could not be written would fail again at exit, with a traceback.
    try:
        sys.stdout.flush()
    except OSError:
        os._exit(status)
    sys.exit(status)
