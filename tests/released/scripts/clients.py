"""Makes every call of Client and AsyncClient, and prints the counters and totals that came back."""

import asyncio
import contextlib
import json
import sys

from tallywire import AsyncClient, Client, UnknownCounterError


def plain(*readings):
    return {reading.counter: reading.estimate for reading in readings}


def call_sync(address):
    seen = {}
    with Client(address) as client:
        seen["exact"] = client.get("kept", exact=True).exact
        seen["get"] = plain(client.get("kept"))
        with contextlib.closing(client.watch("kept")) as readings:
            seen["watch"] = plain(next(readings))
        client.delete("for-sync")
        seen["list"] = plain(*client.list(exact=True))
        try:
            client.get("for-sync")
        except UnknownCounterError:
            seen["deleted"] = True
    return seen


async def call_async(address):
    seen = {}
    async with AsyncClient(address) as client:
        seen["exact"] = (await client.get("kept", exact=True)).exact
        seen["get"] = plain(await client.get("kept"))
        async with contextlib.aclosing(client.watch("kept")) as readings:
            seen["watch"] = plain(await anext(readings))
        await client.delete("for-async")
        seen["list"] = plain(*await client.list(exact=True))
        try:
            await client.get("for-async")
        except UnknownCounterError:
            seen["deleted"] = True
    return seen


print(json.dumps([call_sync(sys.argv[1]), asyncio.run(call_async(sys.argv[1]))]))
