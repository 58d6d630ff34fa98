"""The `tallywire` command, which also logs the routes of its HTTP listener."""

import json
import runpy
import sys

from aiohttp import web

set_up = web.AppRunner.setup


async def log_and_set_up(runner):
    paths = [route.resource.canonical for route in runner.app.router.routes()]
    print("routes", json.dumps(sorted(set(paths))), file=sys.stderr)
    await set_up(runner)


web.AppRunner.setup = log_and_set_up
runpy.run_module("tallywire", run_name="__main__")
