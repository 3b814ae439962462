"""An MCP server from the official SDK, with no authentication and its default settings."""

import sys

import anyio
from mcp.server.mcpserver import MCPServer

server = MCPServer("notes")


@server.tool()
def add(a: int, b: int) -> int:
    return a + b


@server.tool()
def delete_note(name: str) -> str:
    return f"deleted {name}"


anyio.run(lambda: server.run_streamable_http_async(port=int(sys.argv[1]), json_response=sys.argv[2] == "json"))
