"""Writes what the release says of itself: its routes, commands, settings and metrics."""

import re
import subprocess
import tomllib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from .catalog import Catalog
from .peer import Peer
from .release import Release, require, wait_until
from .server import QUOTA, Server

UNLISTED_ROUTES = [
    *("POST /", "POST /mcdata/files/", "GET /openapi.json", "GET /console", "GET /console/", "GET /docs", "GET /docs/"),
    *(
        f"{method} {prefix}/https://cs.b.example/mcdata/files/1"
        for prefix in ("/mcdata/files", "")
        for method in ("GET", "HEAD", "DELETE")
    ),
]


def write(release: Release, target: Path) -> None:
    (target / "help").mkdir(parents=True)
    with Peer(0) as peer:
        server = Server(release, "surface", peer.root)
        make_authority(server.folder / "ca.pem")
        with server.serving(MCDATA_PARTNERS__0__CA="ca.pem", MCDATA_LIMITS__MAX_FILES_PER_USER="1"):
            (target / "openapi.json").write_bytes(server.expect(200, None, "GET", "/openapi.json").body)
            (target / "routes.txt").write_text("".join(unlisted_routes(server)))
            alone = metrics(server, peer)
        (target / "metrics.txt").write_text("".join(alone))
        in_a_cluster = cluster_metrics(Server(release, "cluster", peer.root))
        (target / "cluster-metrics.txt").write_text("".join(shape for shape in in_a_cluster if shape not in alone))

    # Help shows the values of the variables that are set.
    server.environment = {}
    write_help(server, target / "help")

    example = re.sub(r"^#(?=\S)", "", release.source("examples/mcdata.toml"), flags=re.MULTILINE)
    example = re.sub(r"^(#.*)?\n", "", example, flags=re.MULTILINE)
    (target / "settings.toml").write_text(example)
    (target / "settings.txt").write_text("".join(f"{key}\n" for key in settings(server, example)))


def write_help(server: Server, target: Path, *words: str) -> None:
    """Writes the help of a command, and of each beneath it. That of `audit verify` goes into audit.verify.txt."""
    text = server.run(*words, "--help")
    (target / f"{'.'.join(words) or 'mcdata-cs'}.txt").write_text(text)
    for command in re.findall(r"^  (\w[\w-]*) ", text.partition("Commands:")[2].split("\n\n")[0], re.MULTILINE):
        if command != "help":
            write_help(server, target, *words, command)


def make_authority(path: Path) -> None:
    """Its key is thrown away."""
    command = ["openssl", "req", "-x509", "-newkey", "rsa:2048", "-nodes", "-keyout", "/dev/null", "-subj", "/CN=b"]
    path.write_bytes(subprocess.run(command, check=True, capture_output=True).stdout)


def unlisted_routes(server: Server) -> Iterator[str]:
    """Each with its status for a caller without credentials."""
    for route in UNLISTED_ROUTES:
        method, path = route.split(" ")
        status = server.send(None, method, path, {}, b"").status
        require(status not in (404, 405), f"{route} is no route")
        yield f"{route} {status}\n"


def metrics(server: Server, peer: Peer) -> list[str]:
    """A metric with labels shows only once it has counted something."""
    server.expect(507, "alice", "POST", "/", bytes(QUOTA + 1))
    file = server.expect(201, "alice", "POST", "/", bytes(QUOTA + 1), {"mcdata-emergency": "true"}).json()
    (server.blobs / file["id"][:2] / file["id"]).unlink()
    server.expect(500, "alice", "GET", file["url"])
    server.expect(200, "alice", "GET", f"/mcdata/files/{peer.url('open')}")
    server.expect(507, "alice", "POST", "/", b"one file too many")
    wait_until(lambda: "mcdata_certificate_faults{setting}\n" in metric_shapes(server), "a certificate is looked at")
    return metric_shapes(server)


def cluster_metrics(server: Server) -> list[str]:
    """Only on PostgreSQL must the nodes agree on a change."""
    Catalog(server, on_postgres=True)
    with server.serving():
        server.expect(204, "admin", "PUT", "/v1/users/somebody/suspension", {"reason": "A change"})
        return metric_shapes(server)


def metric_shapes(server: Server) -> list[str]:
    """Each line of the metrics, with all values left out."""
    text = server.expect(200, "admin", "GET", "/metrics").body.decode()
    lines = (line for line in text.splitlines() if not line.startswith(("# HELP", "# EOF")))
    shapes = (line if line.startswith("#") else re.sub(r'="[^"]*"', "", line.rsplit(" ", 1)[0]) for line in lines)
    return [f"{shape}\n" for shape in dict.fromkeys(shapes)]


def tables(table: dict[str, Any], path: tuple[str, ...] = ()) -> Iterator[tuple[str, ...]]:
    yield path
    for key, value in table.items():
        if isinstance(value, list) and value and isinstance(value[0], dict):
            yield from tables(value[0], (*path, key, "0"))
        elif isinstance(value, dict):
            yield from tables(value, (*path, key))


def settings(server: Server, example: str) -> Iterator[str]:
    """The example cannot set keys that exclude each other, but the complaint about an unknown key lists them all."""
    (server.folder / "example.toml").write_text(example)
    for name in re.findall(r'\{ file = "(.*?)" \}', example):
        (server.folder / name).parent.mkdir(exist_ok=True)
        (server.folder / name).write_text("a secret")
    for path in tables(tomllib.loads(example)):
        # Beneath these, the keys are the store's own, or say where a secret is.
        if "options" not in path and "secret" not in path:
            unknown = {f"MCDATA_{'__'.join((*path, 'unknown')).upper()}": "1"}
            complaint = server.run("token", "sip:a@b", "--config", "example.toml", exits=1, **unknown)
            keys = re.findall(r"`(\w+)`", complaint.partition(", expected")[2])
            require(bool(keys), f"no keys are named in: {complaint}")
            yield from (".".join((*path, key)) for key in keys)
