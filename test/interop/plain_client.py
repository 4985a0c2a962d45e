"""Reads one status, sends a command, and prints what it then hears. It knows nothing of actorwire."""
import asyncio
import json
import sys

import websockets


async def main(url):
    async with websockets.connect(url) as socket:
        print(await socket.recv())
        await socket.send(json.dumps({"sender": "pythön", "entryid": 1, "command": 72.5}, indent=2))
        print(await socket.recv())


asyncio.run(main(sys.argv[1]))
