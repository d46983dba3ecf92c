"""Very large files, very slow readers and whole groups: what they cost in memory, descriptors and link traffic."""

import asyncio
import hashlib
import os
import resource
import socket
import time
from statistics import median

from .downloads import partner
from .load import Options
from .servers import KIB, MIB, Ours, cluster_settings, free_port, require
from .uploads import send_body, write_body


def read_back(ours: Ours, path: str, seconds: float = 0) -> str:
    """Downloads a file, spread over `seconds`, and returns its digest."""
    connection, digest, started = ours.connect(), hashlib.sha256(), time.monotonic()
    connection.request("GET", path, headers={"Authorization": f"Bearer {ours.token()}"})
    response = connection.getresponse()
    size, got = int(response.headers["Content-Length"]), 0
    while piece := response.read(256 * KIB):
        digest.update(piece)
        got += len(piece)
        time.sleep(max(0, started + seconds * got / size - time.monotonic()))
    return digest.hexdigest()


def round_trip(options: Options, ours: Ours, gibibytes: int) -> None:
    body = options.scratch / "body"
    digest, before = write_body(body, gibibytes * 1024), ours.memory()
    ours.reset_peak()
    up, path = send_body(ours, body, digest)
    started = time.monotonic()
    require(read_back(ours, path) == digest, "the file came back changed")
    growth = ours.memory("VmHWM") - before
    print(
        f"- {gibibytes} GiB up in {up:.1f} s and down in {time.monotonic() - started:.1f} s; memory grew by {growth:.0f} MiB",
        flush=True,
    )
    ours.call("DELETE", path, ours.token())
    body.unlink()


async def open_download(port: int, path: str, token: str) -> tuple[asyncio.StreamReader, asyncio.StreamWriter]:
    link = socket.socket()
    link.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 32 * KIB)
    link.setblocking(False)
    await asyncio.get_running_loop().sock_connect(link, ("127.0.0.1", port))
    reader, writer = await asyncio.open_connection(sock=link)
    writer.write(f"GET {path} HTTP/1.1\r\nHost: x\r\nAuthorization: Bearer {token}\r\n\r\n".encode())
    head = await reader.readuntil(b"\r\n\r\n")
    require(head.startswith(b"HTTP/1.1 200"), head.decode())
    return reader, writer


async def slow_crowd(ours: Ours, count: int = 2000, size: int = 6 * MIB, seconds: int = 30) -> None:
    content = os.urandom(size)
    paths, probe = [ours.upload(content) for _ in range(count)], ours.upload(content[: 16 * KIB])
    time.sleep(2)
    descriptors, before = ours.descriptors(), ours.memory()
    ours.reset_peak()

    async def trickle(number: int) -> None:
        reader, writer = await open_download(ours.port, paths[number], ours.token(f"sip:user{number}@a.example"))
        for _ in range(seconds):
            await reader.readexactly(16 * KIB)
            await asyncio.sleep(1)
        writer.close()

    def probe_once() -> float:
        started = time.monotonic()
        require(ours.call("GET", probe, ours.token())[0] == 200, "another request was refused")
        return (time.monotonic() - started) * 1000

    crowd = asyncio.gather(*map(trickle, range(count)))
    await asyncio.sleep(10)
    running, latencies = ours.metric("active_transfers"), []
    for _ in range(200):
        latencies.append(probe_once())
        await asyncio.sleep(0.05)
    await crowd
    await asyncio.sleep(3)
    print(
        f"- {running:.0f} downloads of different {size // MIB} MiB files at 16 KiB/s: memory peaked at {ours.memory('VmHWM'):.0f} MiB"
        f" (from {before:.0f}); other requests took {median(latencies):.1f} ms (worst {max(latencies):.0f});"
        f" descriptors {descriptors} before and {ours.descriptors()} after",
        flush=True,
    )


async def group_at_a_partner(options: Options, readers: int = 200, rate: int = 5 * MIB) -> None:
    primary, ours, link_port = Ours(options.scratch / "primary"), Ours(options.scratch / "partner"), free_port()
    primary.configure(f'public_url = "http://127.0.0.1:{link_port}"\n' + partner("b", ours))
    ours.configure(partner("a", primary).replace(str(primary.port), str(link_port)))
    carried, content = 0, os.urandom(100 * MIB)

    async def link(from_partner: asyncio.StreamReader, to_partner: asyncio.StreamWriter) -> None:
        nonlocal carried
        from_primary, to_primary = await asyncio.open_connection("127.0.0.1", primary.port)
        to_primary.write(await from_partner.readuntil(b"\r\n\r\n"))
        while carried < len(content) and (piece := await from_primary.read(256 * KIB)):
            to_partner.write(piece)
            carried += len(piece)
            await asyncio.sleep(started + carried / rate - time.monotonic())

    async def read(path: str, number: int) -> float:
        reader, writer = await open_download(ours.port, path, ours.token(f"sip:user{number}@a.example"))
        got, first = 0, 0.0
        while got < len(content):
            piece = await reader.read(MIB)
            require(len(piece) > 0 and content.startswith(piece, got), "a reader got the wrong bytes")
            got, first = got + len(piece), first or time.monotonic() - started
        writer.close()
        return first

    with primary, ours:
        async with await asyncio.start_server(link, "127.0.0.1", link_port):
            path = f"/mcdata/files/http://127.0.0.1:{link_port}{primary.upload(content)}"
            started = time.monotonic()
            firsts = await asyncio.gather(*(read(path, number) for number in range(readers)))
        transfers = primary.metric('requests_total{operation="download"')
        print(
            f"- {readers} readers of a partner's cold 100 MiB file on a {rate // MIB} MiB/s link: {transfers:.0f} transfer of"
            f" {carried / MIB:.1f} MiB; all had bytes after {max(firsts):.2f} s and the whole after {time.monotonic() - started:.0f} s",
            flush=True,
        )


def run(options: Options) -> None:
    resource.setrlimit(resource.RLIMIT_NOFILE, (resource.getrlimit(resource.RLIMIT_NOFILE)[1],) * 2)
    print()
    if options.only in "round trip":
        with Ours(options.scratch / "large") as ours:
            round_trip(options, ours, 5)
    if options.only in "slow crowd":
        with Ours(options.scratch / "crowd") as ours:
            asyncio.run(slow_crowd(ours))
    if options.only in "group at a partner":
        asyncio.run(group_at_a_partner(options))


def run_on_cluster(options: Options) -> None:
    print()
    with Ours(options.scratch / "ours", settings=cluster_settings("endurance")) as ours:
        round_trip(options, ours, 2)
        content, started = os.urandom(200 * MIB), time.monotonic()
        whole = read_back(ours, ours.upload(content), seconds=245) == hashlib.sha256(content).hexdigest()
        require(whole, "the slow download came back changed")
        print(f"- A throttled download of 200 MiB from S3 completed after {time.monotonic() - started:.0f} s")
