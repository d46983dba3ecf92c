"""Runs the released binary in a folder of its own, and sends it requests."""

import http.client
import json
import os
import socket
import subprocess
from collections.abc import Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass
from typing import Any
from urllib.parse import urlsplit

from .release import PATIENCE, Release, require, wait_until

PUBLIC_URL = "https://cs.a.example"
GROUP = "sip:engine-7@a.example"
QUOTA = 50_000
# The longest time that a setting can hold.
CENTURY = "36500d"
# Root could erase objects from a read-only folder, and then no erasure would stay queued.
NOBODY = 65534 if os.geteuid() == 0 else None
# The name and the role of each.
SERVICES = {"server": ("mcdata-server", "server"), "admin": ("root", "admin"), "store": ("message-store", "server")}

Json = dict[str, Any]


def mcdata_id(who: str) -> str:
    return who if ":" in who else f"sip:{who}@a.example"


def free_port() -> int:
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return int(probe.getsockname()[1])


def settings(peer: str) -> str:
    """What the stored rows depend on. The tests run with it too."""
    return f"""public_url = "{PUBLIC_URL}"
limits.user_quota = {QUOTA}
lifetime = {{ default = "{CENTURY}", max = "{CENTURY}", keep_records = "{CENTURY}", unfinished_upload = "{CENTURY}" }}
history.retention = "{CENTURY}"
policy.dir = "policy"
audit = {{ dir = "audit", node = "pinned", retention = "{CENTURY}" }}

[[partners]]
name = "b"
url = "{peer}/mcdata/files"
domains = ["b.example"]
send_secret = "from-a"
accept_secret = "from-b"

[[message_stores]]
url = "{peer}/nms/v1/main"
deposit = {{ token = "from-a", fetches_as = "message-store" }}

[[webhooks]]
url = "{peer}/events"
secret = "whsec_Zm9yIHRlc3RzIG9ubHk="
"""


@dataclass
class Answer:
    status: int
    headers: dict[str, str]
    body: bytes

    def json(self) -> Json:
        return dict(json.loads(self.body))


class Server:
    def __init__(self, release: Release, name: str, peer: str) -> None:
        self.binary, self.folder, self.port = release.binary, release.scratch / name, free_port()
        (self.folder / "policy/groups").mkdir(parents=True)
        (self.folder / "policy/groups/engine-7.xml").write_text(
            release.source("tests/fixtures/policy/groups/engine-7.xml")
        )
        (self.folder / "settings.toml").write_text(settings(peer))
        if NOBODY:
            os.chown(self.folder, NOBODY, NOBODY)
        self.blobs = self.folder / "data/blobs"
        self.tokens = {"partner": "from-b"}
        self.environment = {
            "MCDATA_CONFIG": "settings.toml",
            "MCDATA_LISTEN": f"127.0.0.1:{self.port}",
            "MCDATA_AUTH__LOCAL_KEY": "issuer.key",
            "MCDATA_LIMITS__MIN_FREE_SPACE": "0",
            "MCDATA_LIMITS__DRAIN_TIMEOUT": "1s",
            "MCDATA_MAINTENANCE__SWEEP_INTERVAL": "100ms",
            "MCDATA_MAINTENANCE__LEASE": "3s",
        }

    def spawn(self, arguments: list[str], variables: dict[str, str], output: Any) -> subprocess.Popen[str]:
        return subprocess.Popen(
            [self.binary, *arguments],
            cwd=self.folder,
            env=self.environment | variables,
            user=NOBODY,
            group=NOBODY,
            stdout=output,
            stderr=subprocess.STDOUT,
            text=True,
        )

    def run(self, *arguments: str, exits: int = 0, **variables: str) -> str:
        process = self.spawn(list(arguments), variables, subprocess.PIPE)
        output = process.communicate()[0]
        require(process.returncode == exits, f"{arguments} exited with {process.returncode}: {output}")
        return output

    @contextmanager
    def serving(self, **variables: str) -> Iterator[None]:
        log = self.folder / "log"
        with log.open("w") as output:
            process = self.spawn(["serve"], variables, output)
        try:
            wait_until(lambda: "listening on" in log.read_text() or process.poll() is not None, "the server starts")
            require(process.poll() is None, log.read_text())
            yield
        finally:
            process.terminate()
            process.wait()

    def token(self, who: str) -> str:
        """Each is made once, since making one adds a line to the audit trail."""
        if who not in self.tokens:
            name, role = SERVICES.get(who, (mcdata_id(who), "user"))
            self.tokens[who] = self.run("token", name, "--role", role).strip()
        return self.tokens[who]

    def send(self, who: str | None, method: str, target: str, headers: dict[str, str], body: bytes) -> Answer:
        credentials = {"authorization": f"Bearer {self.token(who)}"} if who else {}
        with closing(http.client.HTTPConnection("127.0.0.1", self.port, timeout=PATIENCE)) as connection:
            connection.request(method, target, body, headers | credentials)
            response = connection.getresponse()
            fields = {name.lower(): value for name, value in response.getheaders()}
            return Answer(response.status, fields, response.read())

    def expect(
        self,
        status: int,
        who: str | None,
        method: str,
        target: str,
        body: bytes | Json = b"",
        headers: dict[str, str] | None = None,
    ) -> Answer:
        """`target` is a path, or a URL of this server's."""
        path = target if target.startswith("/") else urlsplit(target).path
        octets = body if isinstance(body, bytes) else json.dumps(body).encode()
        answer = self.send(who, method, path, headers or {}, octets)
        require(answer.status == status, f"{method} {path} as {who} gave {answer.status}: {answer.body[:300]!r}")
        return answer
