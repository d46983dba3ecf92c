"""Asks the release about what it stored, and writes down the answers that every later one must give."""

import hashlib
import json
from typing import Any
from urllib.parse import quote

from . import sip, xcap
from .peer import PARTNERS_CONTENT
from .release import require
from .server import GROUP, QUOTA, Json, Server, mcdata_id
from .story import (
    ASKED,
    ENDED,
    EXTENDED,
    FROM_PARTNER,
    HALF,
    REFUSED,
    STOPPED,
    TO_GROUP,
    TUS,
    Story,
    appending,
    content,
)

TIMES = {"last-modified", "sunset"}
HEADERS = {
    *TIMES,
    *("content-type", "content-disposition", "etag", "repr-digest", "mcdata-access", "mcdata-emergency"),
    *("upload-offset", "upload-length", "upload-metadata", "mcdata-file-url"),
}
# These are for people, are opaque, or change as the queue is worked.
UNSTABLE = {"title", "detail", "error", "request_id", "next_cursor", "unconfirmed_removals", "pending_partners"}
# What each user gets for a GET of each file.
READERS = {
    "open": {"sam": 200},
    "emergency": {"sam": 200},
    "queued": {"sam": 200},
    "group": {"bob": 200, "sam": 403},
    "assembled": {"bob": 200, "sam": 403},
    "sent": {"frank": 200, "carol": 200, "sam": 403},
    "signalled": {"bob": 200, "sam": 403},
    "ended": {"erin": 200, "bob": 404, "dave": 404, "sam": 403},
    "deposited": {"bob": 200, "sam": 403},
    "held": {"sam": 200},
    "evidence": {"alice": 404},
    "removed": {"alice": 404},
    "erasing": {"alice": 404},
    "expired": {"alice": 404},
    "altered": {"alice": 500},
    "missing": {"alice": 500},
}


def stable(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: stable(each) for key, each in value.items() if key not in UNSTABLE}
    return [stable(each) for each in value] if isinstance(value, list) else value


class Interview:
    """The order counts, since a download changes the history and the recipients' states."""

    def __init__(self, server: Server, story: Story) -> None:
        self.server, self.story = server, story
        self.exchanges: list[Json] = []

    def ask(
        self,
        status: int,
        who: str,
        line: str,
        body: bytes | Json = b"",
        headers: dict[str, str] | None = None,
        holds: bytes | None = None,
        is_new: bool = False,
    ) -> None:
        """`holds` is a file's content. What `is_new` has other ids and times whenever it is asked for."""
        method, target = line.split(" ")
        text = body.decode() if isinstance(body, bytes) else json.dumps(body)
        headers = headers or ({"content-type": "application/json"} if isinstance(body, dict) else {})
        answer = self.server.expect(status, who, method, target, text.encode(), headers)
        kept = {name: value for name, value in answer.headers.items() if name in HEADERS}
        expected: Json = {"status": status}
        if holds is not None:
            require(answer.body == holds, f"{line} gave other bytes")
            expected["sha256"] = hashlib.sha256(holds).hexdigest()
            expected["headers"] = {name: value for name, value in kept.items() if not (is_new and name in TIMES)}
        elif not is_new:
            expected |= {"json": stable(answer.json())} if answer.body else {"headers": kept}
        self.exchanges.append({"who": who, "request": line, "headers": headers, "body": text, "answer": expected})

    def records(self) -> None:
        story = self.story
        # The queued request will add to the record of its file.
        for name in sorted(READERS.keys() - {"queued"}):
            self.ask(200, "admin", f"GET /v1/files/{story.ids[name]}")
            self.ask(200, "admin", f"GET /v1/files/{story.ids[name]}/history")
        self.ask(200, "server", "POST /v1/availability", {"urls": [story.urls[name] for name in READERS]})
        self.ask(200, "server", f"GET /v1/groups/{GROUP}")
        for path, body in story.distributions.items():
            self.ask(200, "server", f"GET {path}")
            self.ask(200, "server", f"PUT {path}", body)
            self.ask(409, "server", f"PUT {path}", body | {"application_id": 8})
        for number in (TO_GROUP, FROM_PARTNER, ENDED, EXTENDED, ASKED, REFUSED, STOPPED):
            self.ask(200, "server", f"GET {sip.distribution_path(number)}")

    def queries(self) -> None:
        """Every query parameter of a list, so that each is seen to work and not only to be described."""
        server, story = self.server, self.story
        since = server.expect(200, "admin", "GET", f"/v1/files/{story.ids['group']}").json()["created_at"]
        filters = ["state=removed", "state=expired", f"uploader={mcdata_id('bob')}", f"group={GROUP}", "name=sent"]
        searches = ["name=HELD+zoe", "uploader=ivy", "group=ladder", "sort=name&limit=3", "sort=-size&limit=1"]
        for query in [*filters, "emergency=true", f"since={since}", f"until={since}", "held=true", *searches]:
            self.ask(200, "admin", f"GET /v1/files?{query}")
        histories = [
            f"/v1/files/{story.ids['open']}/history?",
            f"/v1/remote-files/history?url={quote(story.peer.url('open'))}&",
        ]
        for query in ("suspended=true", "id=GRACE"):
            self.ask(200, "admin", f"GET /v1/users?{query}")
        for pages in ["/v1/files?", "/v1/users?", f"/v1/users/{mcdata_id('bob')}/history?", *histories]:
            self.ask(200, "admin", f"GET {pages}limit=1")
            cursor = server.expect(200, "admin", "GET", f"{pages}limit=1").json()["next_cursor"]
            self.ask(200, "admin", f"GET {pages}limit=1&cursor={quote(cursor)}")

    def downloads(self) -> None:
        for name, readers in READERS.items():
            for who, status in readers.items():
                holds = content(name) if status == 200 else None
                self.ask(status, who, f"GET /mcdata/files/{self.story.ids[name]}", holds=holds)

    def suspensions(self) -> None:
        for who in ("mallory", "grace", "alice"):
            self.ask(200, "admin", f"GET /v1/users/{mcdata_id(who)}")
        self.ask(403, "mallory", f"GET /mcdata/files/{self.story.ids['open']}")

    def holds(self, is_restored: bool) -> None:
        """A hold outlasts a removal, and its end takes a removed file with it."""
        ids = self.story.ids
        # After a restore the partner may have any file, and the answer to a removal would depend on it.
        if not is_restored:
            self.ask(204, "alice", f"DELETE /mcdata/files/{ids['held']}")
        for name in ("held", "evidence"):
            self.ask(200, "admin", f"GET /v1/files/{ids[name]}/content", holds=content(name), is_new=True)
        self.ask(204, "admin", f"DELETE /v1/files/{ids['evidence']}/hold")
        self.ask(404, "admin", f"GET /v1/files/{ids['evidence']}/content")

    def kept_policy(self) -> None:
        """The XCAP server is down by now, so whatever needs a document that was not kept gets 503."""
        file, upload = self.story.ids["ladder"], "POST /mcdata/files?name=a&type=text/plain"
        self.ask(200, "hank", f"GET /mcdata/files/{file}", holds=content("ladder"))
        self.ask(403, "sam", f"GET /mcdata/files/{file}")
        self.ask(201, "ivy", f"{upload}&group={xcap.LADDER}", b"a", is_new=True)
        self.ask(403, "sam", f"{upload}&group={xcap.LADDER}", b"a")
        self.ask(503, "ivy", f"{upload}&group=sip:unheard-of@a.example", b"a")
        self.ask(201, "ivy", upload, b"a", is_new=True)
        self.ask(403, "hank", upload, b"a")
        self.ask(201, "sam", upload, b"a", is_new=True)
        self.ask(503, "stranger", upload, b"a")

    def copies(self) -> None:
        """The primary refuses everyone by now, so only a copy can answer 200."""
        peer = self.story.peer
        self.ask(200, "sam", f"GET /mcdata/files/{peer.url('open')}", holds=PARTNERS_CONTENT)
        self.ask(200, "sam", f"GET /mcdata/remote-files?url={quote(peer.url('open'))}", holds=PARTNERS_CONTENT)
        self.ask(403, "sam", f"GET /mcdata/files/{peer.url('restricted')}")

    def unfinished_upload(self) -> None:
        upload, whole = self.story.ids["unfinished"], content("unfinished")
        self.ask(200, "alice", f"HEAD /mcdata/uploads/{upload}", headers=TUS)
        self.ask(204, "alice", f"PATCH /mcdata/uploads/{upload}", whole[HALF:], appending(HALF))
        self.ask(200, "bob", f"GET /mcdata/files/{upload}", holds=whole, is_new=True)
        self.ask(403, "sam", f"GET /mcdata/files/{upload}")

    def quota(self) -> None:
        """Alice has room for exactly what her files leave."""
        files = self.server.expect(200, "alice", "GET", "/v1/files").json()["files"]
        room = QUOTA - sum(file["size"] for file in files)
        self.ask(507, "alice", "POST /mcdata/uploads", headers=TUS | {"upload-length": str(room + 1)})
        self.ask(201, "alice", "POST /mcdata/uploads", headers=TUS | {"upload-length": str(room)}, is_new=True)
        self.ask(201, "bob", f"POST /mcdata/files?name=a&type=text/plain&group={GROUP}&ttl=600", b"a", is_new=True)


def conduct(server: Server, story: Story, is_restored: bool) -> list[Json]:
    interview = Interview(server, story)
    interview.records()
    interview.queries()
    interview.downloads()
    interview.suspensions()
    interview.holds(is_restored)
    # A backup leaves out partners' copies, unfinished uploads and fetched documents.
    if is_restored:
        interview.ask(404, "alice", f"HEAD /mcdata/uploads/{story.ids['unfinished']}", headers=TUS)
    else:
        interview.copies()
        interview.unfinished_upload()
        interview.kept_policy()
    interview.quota()
    return interview.exchanges
