"""The official Python SDK's client, which is given only a server's URL. mcp-client.js takes the same steps."""

import json
import sys
from pathlib import Path

import anyio
from mcp import Client
from mcp.client.oauth import BrowserAuth


def say(step, outcome):
    print(json.dumps({step: outcome}), flush=True)


async def open_url(url):
    say("open", url)


async def call(client, step, tool, arguments):
    try:
        say(step, (await client.call_tool(tool, arguments)).content[0].text)
    except Exception as error:
        say(step, f"refused: {error}")


async def wait_for(file):
    while not Path(file).exists():
        await anyio.sleep(0.05)


async def main():
    async with Client(sys.argv[1], auth=BrowserAuth("Stock agent", open_url=open_url)) as client:
        say("tools", [tool.name for tool in (await client.list_tools()).tools])
        await call(client, "first", "add", {"a": 1, "b": 2})
        await wait_for("expired")
        await call(client, "refreshed", "add", {"a": 3, "b": 4})
        await call(client, "forbidden", "delete_note", {"name": "secret-argument"})
        await wait_for("revoked")
        await call(client, "revoked", "add", {"a": 5, "b": 6})


anyio.run(main)
