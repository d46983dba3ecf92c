"""Makes the released server write a row of every kind, and leave a task of every kind in its queue."""

import base64
from datetime import UTC, datetime, timedelta
from functools import partial
from pathlib import Path
from urllib.parse import quote

from . import sip, xcap
from .catalog import Catalog
from .peer import Peer
from .release import require, wait_until
from .server import GROUP, Json, Server, mcdata_id

DANA = "sip:dana@b.example"
ALIAS = "sip:duty@a.example"
TUS = {"tus-resumable": "1.0.0"}
APPLICATION = sip.long_ie(0x7D, b"\x02urn:example:maps")
# The numbers of the requests over SIP.
TO_GROUP, FROM_PARTNER, QUEUED, ENDED = 1, 2, 3, 4
# These are of requests whose release has begun, and say how far it has got.
WARNING, EXTENDED, ASKED, REFUSED, STOPPED = 11, 12, 13, 14, 15
HALF = 40
USERS = ("alice", "bob", "carol", "dave", "erin", "frank", "sam", "chief", "grace", "hank", "ivy", "mallory")


def content(name: str) -> bytes:
    return "".join(f"Line {line} of the file “{name}”.\n" for line in range(3)).encode()


def appending(offset: int) -> dict[str, str]:
    return TUS | {"content-type": "application/offset+octet-stream", "upload-offset": str(offset)}


def await_deposit(server: Server, path: str, state: str) -> None:
    wait_until(
        lambda: server.expect(200, "server", "GET", path).json()["deposit"]["state"] == state, f"{path} is {state}"
    )


def collect_deposit(server: Server, path: str, url: str) -> None:
    """Does what the message store does once it has taken the order."""
    await_deposit(server, path, "deposited")
    server.expect(200, "store", "GET", url)
    await_deposit(server, path, "fetched")


class Story:
    def __init__(self, server: Server, catalog: Catalog, peer: Peer) -> None:
        self.server, self.catalog, self.peer, self.core = server, catalog, peer, sip.Core()
        self.ids: dict[str, str] = {}
        self.urls: dict[str, str] = {}
        # The body of each PUT, by its path.
        self.distributions: dict[str, Json] = {}
        self.to_be_erased: list[str] = []

    def tell(self) -> None:
        server = self.server
        with server.serving(**self.core.variables):
            self.fetch_policy()
            self.store_files()
            self.give_orders()
            self.distribute_over_http()
            self.deposit()
            self.distribute_over_sip()
            self.release()
        with server.serving(**self.core.variables, MCDATA_SIP__MAX_REQUESTS="0"):
            offer = sip.request(QUEUED, self.urls["queued"])
            self.core.expect(202, sip.Message("bob", sip.ONE_TO_ONE, "carol", offer))
        # Without the SIP role, nothing takes the notices out of the queue.
        with server.serving():
            self.leave_work_undone()

    def upload(self, name: str, options: str = "", who: str = "alice", headers: dict[str, str] | None = None) -> None:
        target = f"/mcdata/files?name={quote(f'Zoë {name}.txt')}&type=text/plain{options}"
        file = self.server.expect(201, who, "POST", target, content(name), headers).json()
        self.ids[name], self.urls[name] = file["id"], file["url"]

    def begin_upload(self, name: str, *ends: int) -> None:
        """A tus upload, with a segment up to each end."""
        pairs = {"filename": f"{name}.txt", "filetype": "text/plain", "group": GROUP}
        metadata = ",".join(f"{key} {base64.b64encode(value.encode()).decode()}" for key, value in pairs.items())
        headers = TUS | {"upload-length": str(len(content(name))), "upload-metadata": metadata}
        url = self.server.expect(201, "alice", "POST", "/mcdata/uploads", headers=headers).headers["mcdata-file-url"]
        self.ids[name], self.urls[name] = url.rsplit("/", 1)[1], url
        for start, end in zip((0, *ends), ends, strict=False):
            upload = f"/mcdata/uploads/{self.ids[name]}"
            self.server.expect(204, "alice", "PATCH", upload, content(name)[start:end], appending(start))

    def path_of(self, key: str) -> Path:
        return self.server.blobs / key[:2] / key

    def fetch_as_partner(self, name: str) -> None:
        self.server.expect(200, "partner", "GET", self.urls[name], headers={"x-3gpp-asserted-identity": f'"{DANA}"'})

    def fetch_policy(self) -> None:
        """Everyone turns up, so that the server also keeps the answer that a user has no profile."""
        for who in USERS:
            self.server.expect(200, who, "GET", "/v1/files")
            kept = f"SELECT 1 FROM policy_documents WHERE name = 'profile {mcdata_id(who)}'"
            wait_until(partial(self.catalog.column, kept), f"the profile of {who} is kept")
        self.upload("ladder", f"&group={xcap.LADDER}", who="ivy")

    def store_files(self) -> None:
        server = self.server
        for name in ("open", "sent", "ended", "signalled", "queued", "removed", "erasing", "altered", "missing"):
            self.upload(name)
        self.upload("group", f"&group={GROUP}")
        self.upload("emergency", who="bob", headers={"mcdata-emergency": "true"})
        self.upload("expired", "&ttl=1")
        self.begin_upload("unfinished", HALF // 2, HALF)
        server.expect(200, "bob", "GET", self.urls["open"])
        server.expect(206, "carol", "GET", self.urls["open"], headers={"range": "bytes=0-9"})
        server.expect(204, "alice", "DELETE", self.urls["removed"])
        self.fetch_as_partner("open")
        self.fetch_as_partner("erasing")
        for who, name in (("bob", "open"), ("dave", "open"), ("bob", "restricted")):
            server.expect(200, who, "GET", f"/mcdata/files/{self.peer.url(name)}")
        self.path_of(self.ids["altered"]).write_bytes(content("altered").upper())
        self.path_of(self.ids["missing"]).unlink()
        server.run("verify", exits=1)
        wait_until(lambda: not self.path_of(self.ids["expired"]).exists(), "a file expires")

    def give_orders(self) -> None:
        server = self.server
        for name in ("held", "evidence"):
            self.upload(name)
            server.expect(
                204, "admin", "PUT", f"/v1/files/{self.ids[name]}/hold", {"reason": f"The case of Zoë’s {name}"}
            )
        server.expect(204, "alice", "DELETE", self.urls["evidence"])
        for who in ("mallory", "grace"):
            server.expect(204, "admin", "PUT", f"/v1/users/{mcdata_id(who)}/suspension", {"reason": "A lost handset"})
        server.expect(204, "admin", "DELETE", f"/v1/users/{mcdata_id('grace')}/suspension")

    def distribute(self, name: str, url: str, recipients: list[str], **more: object) -> str:
        path = f"/v1/distributions/c/{name}"
        body = {"url": url, "sender": mcdata_id("alice"), "recipients": [mcdata_id(who) for who in recipients]}
        self.distributions[path] = body | more
        self.server.expect(201, "server", "PUT", path, self.distributions[path])
        return path

    def report(self, path: str, who: str, disposition: str) -> None:
        self.server.expect(204, "server", "POST", f"{path}/reports", {"recipient": mcdata_id(who), "type": disposition})

    def distribute_over_http(self) -> None:
        server, now = self.server, datetime.now(UTC)
        running = self.distribute(
            "running",
            self.urls["sent"],
            ["frank", "bob", "carol", "dave", "erin", "partner:b"],
            group=GROUP,
            available_until=(now + timedelta(days=36_000)).isoformat(),
            application_id=7,
            extended_application_id="maps",
        )
        server.expect(200, "bob", "GET", self.urls["sent"])
        for who, disposition in {"carol": "accepted", "dave": "rejected", "erin": "deferred"}.items():
            self.report(running, who, disposition)
        self.distribute("partners", self.peer.url("open"), ["carol"], sender=DANA)

        # While this one runs, the end of the others leaves their file in place.
        self.distribute("keeping", self.urls["ended"], ["erin"])
        server.expect(204, "server", "DELETE", self.distribute("terminated", self.urls["ended"], ["bob"]))
        self.report(self.distribute("withdrawn", self.urls["ended"], ["carol"]), "carol", "rejected")
        soon = datetime.now(UTC) + timedelta(seconds=2)
        self.distribute("expired", self.urls["ended"], ["dave"], available_until=soon.isoformat())
        expired = "SELECT 1 FROM distributions WHERE state = 'expired'"
        wait_until(lambda: bool(self.catalog.column(expired)), "a distribution expires")

    def deposit(self) -> None:
        """Leaves a deposit in each state."""
        server, peer = self.server, self.peer
        for name in ("deposited", "closed", "forwarded"):
            self.upload(name)
        fetched = self.distribute("fetched", self.urls["deposited"], ["bob"], deposit=True)
        collect_deposit(server, fetched, self.urls["deposited"])
        # From here on, this file is kept only for the message store.
        closed = self.distribute("closed", self.urls["closed"], ["bob"], deposit=True)
        await_deposit(server, closed, "deposited")
        server.expect(204, "server", "DELETE", closed)
        peer.answer_to_deposits = 403
        await_deposit(server, self.distribute("failed", self.urls["deposited"], ["bob"], deposit=True), "failed")
        peer.answer_to_deposits = 503
        self.distribute("waiting", self.urls["forwarded"], ["carol"], sender=mcdata_id("bob"), deposit=True)

    def group_request(self) -> sip.Message:
        params = sip.TO_GROUP + sip.indicator("emergency-ind")
        return sip.Message("alice", params, None, sip.request(TO_GROUP, self.urls["signalled"]))

    def distribute_over_sip(self) -> None:
        server, core = self.server, self.core
        members = [mcdata_id("alice"), mcdata_id("bob"), DANA]
        server.expect(204, "server", "PUT", f"/v1/groups/{GROUP}/affiliations", {"users": members})
        server.expect(204, "server", "PUT", f"/v1/aliases/{ALIAS}", {"users": [mcdata_id("carol")]})
        core.expect(202, self.group_request())
        # Dana has not reported, so this waits for TDC1.
        core.expect(202, sip.Message("bob", "", "alice", sip.acceptance(TO_GROUP)))
        from_dana = sip.ONE_TO_ONE + sip.uri_element("mcdata-calling-user-id", DANA)
        offer = sip.request(FROM_PARTNER, self.peer.url("open"))
        core.expect(202, sip.Message("sip:fd@b.example", from_dana, "erin", offer))
        # From its uploader, this would restrict the file and withdraw the partner's copy too early.
        offer = sip.request(ENDED, self.urls["erasing"], APPLICATION)
        core.expect(202, sip.Message("bob", sip.ONE_TO_ONE, "dave", offer))

    def release(self) -> None:
        """Leaves a release at each stage, and a notice of each kind. Bob is not the uploader, so the file stays."""
        server, url = self.server, self.urls["forwarded"]
        for number in (WARNING, EXTENDED, ASKED, REFUSED, STOPPED):
            self.core.expect(202, sip.Message("bob", sip.ONE_TO_ONE, "carol", sip.request(number, url)))
        server.expect(202, "server", "POST", "/v1/distributions/c/running/release", {"warn": True})
        server.expect(202, "server", "POST", f"{sip.distribution_path(EXTENDED)}/release", {"warn": True})
        server.expect(204, "server", "POST", f"{sip.distribution_path(STOPPED)}/release", {})
        steps = {
            WARNING: [("chief", sip.INTENT)],
            EXTENDED: [("bob", sip.MORE_TIME)],
            REFUSED: [
                ("chief", sip.INTENT),
                ("bob", sip.MORE_TIME),
                ("chief", sip.REFUSED),
                ("chief", sip.RELEASE_NOW),
            ],
            # The chief has a minute to answer, and the story must end within it.
            ASKED: [("chief", sip.INTENT), ("bob", sip.MORE_TIME)],
        }
        for number, taken in steps.items():
            for who, step in taken:
                self.core.expect(202, sip.Message(who, "", None, sip.termination(number, step, url)))

    def leave_work_undone(self) -> None:
        server, catalog = self.server, self.catalog
        lasting = ("sip_", "deposit", "release")
        wait_until(lambda: all(work["kind"].startswith(lasting) for work in catalog.tasks().values()), "a quiet queue")
        self.peer.refuses = True
        self.begin_upload("assembled", HALF)
        [segment] = catalog.column(f"SELECT id FROM segments WHERE file_id = '{self.ids['assembled']}'")
        self.path_of(segment).parent.chmod(0o500)
        upload, rest = f"/mcdata/uploads/{self.ids['assembled']}", content("assembled")[HALF:]
        status = server.send("alice", "PATCH", upload, appending(HALF), rest).status
        # Ids are random, so this befalls one story in 128.
        require(status == 204, f"{status}: a new object may have fallen in the read-only folder, so run this again")
        self.path_of(self.ids["erasing"]).parent.chmod(0o500)
        server.expect(202, "alice", "DELETE", self.urls["erasing"])
        self.to_be_erased = [segment, self.ids["erasing"]]
        require(all(self.path_of(key).exists() for key in self.to_be_erased), "a read-only folder lost an object")
