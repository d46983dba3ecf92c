"""What the story leaves the server owing to its peers, and what its SIP role must still know."""

from urllib.parse import quote

from . import sip
from .server import PUBLIC_URL, Json, mcdata_id
from .story import (
    ALIAS,
    APPLICATION,
    ASKED,
    ENDED,
    EXTENDED,
    FROM_PARTNER,
    QUEUED,
    REFUSED,
    STOPPED,
    TO_GROUP,
    WARNING,
    Story,
)


def webhooks(story: Story) -> dict[str, str]:
    """Each body, by its webhook-id."""
    return {f"msg_{task}": work["body"] for task, work in story.catalog.tasks().items() if work["kind"] == "webhook"}


def partner_requests(story: Story, is_restored: bool) -> list[str]:
    """All that the peer is asked: the queued removal, the queued deposit, and who may read the restricted copy."""
    removal = f"DELETE /mcdata/files/{story.urls['erasing']}"
    deposit = f"POST /nms/v1/main/{quote(mcdata_id('bob'), safe='')}/objects?retrieveFile=Yes"
    # After a restore the partner may have any file, so it hears of the one that goes when its deposit ends.
    other = f"DELETE /mcdata/files/{story.urls['closed']}" if is_restored else "HEAD /mcdata/files/restricted"
    return sorted([removal, other, deposit])


def deposits(story: Story) -> list[Json]:
    """Those that the message store has yet to fetch, and what the uploader gets for the file until it has."""
    return [
        {
            "distribution": f"/v1/distributions/c/{name}",
            "file": f"/mcdata/files/{story.ids[file]}",
            "alice_gets": status,
        }
        for name, file, status in (("closed", "closed", 404), ("waiting", "forwarded", 200))
    ]


def sip_messages(story: Story) -> list[Json]:
    """For whom each is, its type, and the octets that it ends with."""
    # The file is below the group's auto-receive size.
    to_group = sip.ids(TO_GROUP) + sip.MANDATORY_DOWNLOAD + sip.file_url(story.urls["signalled"])
    messages = [
        ("bob", sip.REQUEST, to_group),
        ("sip:fd@b.example", sip.REQUEST, to_group),
        ("erin", sip.REQUEST, sip.request(FROM_PARTNER, f"{PUBLIC_URL}/mcdata/files/{story.peer.url('open')}")),
        ("carol", sip.REQUEST, sip.request(QUEUED, story.urls["queued"])),
        ("alice", sip.REPORT, sip.acceptance(TO_GROUP) + sip.long_ie(0x51, mcdata_id("bob").encode())),
        ("dave", sip.NOTICE, sip.ids(ENDED) + APPLICATION),
        *(
            ("carol", sip.REQUEST, sip.request(number, story.urls["forwarded"]))
            for number in (WARNING, EXTENDED, ASKED)
        ),
        *(("carol", sip.NOTICE, sip.ids(number)) for number in (ASKED, REFUSED, STOPPED)),
    ]
    return [{"to": mcdata_id(to), "type": kind, "ends_with": octets.hex()} for to, kind, octets in messages]


def sip_series(story: Story) -> list[Json]:
    """The steps of each release that someone is told of, in order, each with the user whom it names.

    A question that has been overtaken is not asked. The last steps of ASKED follow from its timer.
    """
    chief, bob = mcdata_id("chief"), mcdata_id("bob")
    series: list[tuple[int, str, list[tuple[bytes, str | None]]]] = [
        (WARNING, bob, [(sip.INTENT, chief)]),
        (EXTENDED, bob, [(sip.GRANTED, None)]),
        (ASKED, chief, [(sip.MORE_TIME, bob), (sip.RELEASED, None)]),
        (ASKED, bob, [(sip.STOPPED, chief)]),
        (REFUSED, bob, [(sip.REFUSED, None), (sip.STOPPED, chief)]),
        (REFUSED, chief, [(sip.RELEASED, None), (sip.NOT_RELEASED, None)]),
        (STOPPED, bob, [(sip.STOPPED, None)]),
    ]
    url = story.urls["forwarded"]
    return [
        {
            "to": to,
            "type": sip.TERMINATION,
            "steps": [{"octets": sip.termination(number, step, url).hex(), "names": user} for step, user in steps],
        }
        for number, to, steps in series
    ]


def sip_exchanges(story: Story) -> list[Json]:
    """A retransmission is told from a new request with the same IDs, and an alias is resolved."""
    repeat = story.group_request()
    other = sip.Message("alice", repeat.params, None, repeat.signalling + APPLICATION)
    params = sip.ONE_TO_ONE + sip.indicator("call-to-functional-alias-ind")
    to_alias = sip.Message("alice", params, ALIAS, sip.request(9, story.urls["open"]))
    exchanges = [(repeat, "202", None), (other, "403", None), (to_alias, "300", f"<{mcdata_id('carol')}>")]
    return [
        {"from": message.sender, "body": message.body().hex(), "status": status, "contact": contact}
        for message, status, contact in exchanges
    ]
