"""Runs the named benchmarks, or all of them. docs/performance.md explains each."""

import importlib
import os
import time

import click

NAMES = (
    "messages",
    "versus_redis",
    "versus_release",
    "sites",
    "scaling",
    "latency",
    "inc",
    "sources",
    "tricks",
    "tenants",
    "linger",
    "series",
    "labels",
    "crowd",
    "checkpoints",
    "quota_traffic",
    "quota_speed",
    "quota_tenants",
    "cluster",
)


@click.command(help=__doc__)
@click.argument("names", nargs=-1, type=click.Choice(NAMES))
def main(names: tuple[str, ...]) -> None:
    for name in names or NAMES:
        print(f"== {name} ({os.cpu_count()} cores, load {os.getloadavg()[0]:.1f})", flush=True)
        began = time.monotonic()
        importlib.import_module(f"benchmarks.{name}").main()
        print(f"({name} took {time.monotonic() - began:.0f} s)\n", flush=True)


if __name__ == "__main__":
    main(prog_name="python -m benchmarks")
