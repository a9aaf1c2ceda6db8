"""A plain client of the explorers that the tests serve on loopback."""

import asyncio
import os
import re
import subprocess
import urllib.error
import urllib.request
from contextlib import contextmanager
from pathlib import Path

import aiohttp
import msgpack
from wslink.chunking import UnChunker, generate_chunks

PATIENCE = 120
# For a process that imports the package and these helpers from another folder.
ENVIRONMENT = os.environ | {"PYTHONPATH": os.pathsep.join(map(str, Path(__file__).parents[1:3]))}


@contextmanager
def running(command, **options):
    process = subprocess.Popen(list(map(str, command)), text=True, **options)
    try:
        yield process
    finally:
        process.terminate()
        process.wait(PATIENCE)


def printed_address(process):
    return next(found[0] for line in process.stdout if (found := re.search(r"http://\S+", line)))


def status(url, headers=None):
    direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    try:
        return direct.open(urllib.request.Request(url, headers=headers or {}), timeout=30).status
    except urllib.error.HTTPError as error:
        return error.code


def root(url):
    return url.partition("?")[0]


def token(url):
    return url.partition("?token=")[2]


def act(name, *arguments, tab="a"):
    """Return the call with which a tab asks for an action."""
    return "trame.trigger", ["act", [tab, name, *arguments], {}]


def converse(url, key, *calls, headers=None):
    """Greet the server's WebSocket with a key, and return its reply to that and to each call."""

    async def ask(socket, name, method, arguments):
        message = {"wslink": "1.0", "id": name, "method": method, "args": arguments}
        for chunk in generate_chunks(msgpack.packb(message), 0):
            await socket.send_bytes(chunk)
        chunks = UnChunker()
        chunks.set_max_message_size(2**26)
        while True:
            reply = chunks.process_chunk(await socket.receive_bytes(timeout=30))
            if reply and reply["id"] == name:
                return reply

    async def run():
        async with (
            aiohttp.ClientSession() as client,
            client.ws_connect(root(url) + "ws", headers=headers) as socket,
        ):
            hello = await ask(socket, "system:c0:0", "wslink.hello", [{"secret": key}])
            rest = [await ask(socket, f"rpc:c0:{n}", *call) for n, call in enumerate(calls)]
            return [hello, *rest]

    return asyncio.run(run())
