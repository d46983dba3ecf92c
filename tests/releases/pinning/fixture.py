"""Writes one fixture: what the release stored, the settings that it depends on, and what must come of it."""

import json
import re
import shutil
from datetime import datetime
from pathlib import Path

from . import debts, interview, sip, xcap
from .catalog import Catalog
from .peer import Peer
from .release import Release, wait_until
from .server import Json, Server, mcdata_id
from .story import ASKED, Story, collect_deposit

# Rows name the peer's port. These lie below the suite's ports and the kernel's, and differ so that tests need not wait.
KINDS = {"sqlite": 20_801, "postgres": 20_802, "backup": 20_803}
TOTALS = ("files", "damaged_files", "upload_bytes", "copy_bytes", "held_files", "held_bytes")
# A key must stay out of the repository, and the server makes the others afresh.
LEFT_OUT = ("*.key", "*.ballast*", "*.lock", "*-shm")


def copy(source: Path, target: Path) -> None:
    for path in source.rglob("*"):
        if path.is_file() and not any(path.match(pattern) for pattern in LEFT_OUT):
            destination = target / path.relative_to(source)
            destination.parent.mkdir(parents=True, exist_ok=True)
            shutil.copyfile(path, destination)


def totals(server: Server) -> Json:
    figures = server.expect(200, "admin", "GET", "/v1/status").json()["totals"]
    return {name: figures[name] for name in TOTALS}


def finish_work(server: Server, peer: Peer, deposits: list[Json]) -> None:
    """The tests do the same before they ask anything. The wait also makes sure that they find the timer run out."""
    peer.answer_to_deposits = 200
    for deposit in deposits:
        server.expect(deposit["alice_gets"], "alice", "HEAD", deposit["file"])
        collect_deposit(server, deposit["distribution"], deposit["file"])
    asked = sip.distribution_path(ASKED)
    wait_until(lambda: server.expect(200, "server", "GET", asked).json()["state"] == "terminated", "a release")


def lifted(server: Server, who: str) -> Json:
    user = server.expect(200, "admin", "GET", f"/v1/users/{mcdata_id(who)}").json()
    return {"who": user["id"], "at": int(datetime.fromisoformat(user["lifted_at"]).timestamp())}


def write(release: Release, kind: str, target: Path) -> None:
    with Peer(KINDS[kind]) as peer:
        server, is_restored = Server(release, kind, peer.root), kind == "backup"
        catalog = Catalog(server, on_postgres=kind == "postgres")
        server.environment |= xcap.variables(peer.root)
        story = Story(server, catalog, peer)
        story.tell()
        catalog.require_every_kind_of_row()
        expected: Json = {
            "peer_port": peer.server_port,
            "erased": [] if is_restored else story.to_be_erased,
            "webhooks": debts.webhooks(story),
            "partner_requests": debts.partner_requests(story, is_restored),
            "sip_messages": debts.sip_messages(story),
            "sip_series": debts.sip_series(story),
            "sip_exchanges": debts.sip_exchanges(story),
            "deposits": debts.deposits(story),
            # A backup leaves out the fetched documents, so the restored server does without that server.
            "xcap_root": None if is_restored else peer.root + xcap.ROOT,
        }
        copy(server.folder / "policy", target / "policy")
        shutil.copyfile(server.folder / "settings.toml", target / "settings.toml")
        for key in story.to_be_erased:
            story.path_of(key).parent.chmod(0o700)

        if is_restored:
            # It exits with 1 for the damaged files, as the restore does. The audit trail keeps the path as it is given.
            server.run("backup", "backup", exits=1)
        copy(server.folder / "audit", target / "audit")
        expected["audit_hashes"] = re.findall(r"last hash (\w+)", server.run("audit", "verify"))

        if is_restored:
            backup = server.folder / "backup"
            copy(backup, target / "backup")
            server = Server(release, "restored", peer.root)
            server.run("restore", str(backup), exits=1)
        else:
            copy(server.folder / "data", target / "data")
        if catalog.url:
            (target / "catalog.sql").write_text(catalog.dump())

        with server.serving():
            wait_until(lambda: not is_restored or totals(server)["copy_bytes"] == 0, "the first sweep")
            finish_work(server, peer, expected["deposits"])
            expected["totals"] = totals(server)
            expected["lifted"] = [lifted(server, "grace")]
            exchanges = interview.conduct(server, story, is_restored)
    (target / "expected.json").write_text(json.dumps(expected, indent=1, ensure_ascii=False) + "\n")
    (target / "exchanges.jsonl").write_text("".join(json.dumps(each, ensure_ascii=False) + "\n" for each in exchanges))
