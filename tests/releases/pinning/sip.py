"""FD messages, built from the tables of TS 24.282, and a SIP core that delivers nothing."""

import socket
import uuid
from dataclasses import dataclass

from .release import PATIENCE, require
from .server import CENTURY, GROUP, free_port, mcdata_id

REQUEST, REPORT, NOTICE, TERMINATION = 0x02, 0x06, 0x09, 0x0D
# The steps of a release. Each is a termination type, and the answer that it carries.
RELEASED, NOT_RELEASED, STOPPED, INTENT = b"\x02\xd1", b"\x02\xd2", b"\x03", b"\x04"
MORE_TIME, GRANTED, REFUSED, RELEASE_NOW = b"\x05", b"\x06\xc1", b"\x06\xc2", b"\x07"
DATE = bytes.fromhex("006b49d200")
MANDATORY_DOWNLOAD = b"\xa1"
ONE_TO_ONE = "<request-type>one-to-one-fd</request-type>"


def uri_element(name: str, who: str) -> str:
    return f'<{name} type="Normal"><mcdataURI>{mcdata_id(who)}</mcdataURI></{name}>'


def indicator(name: str) -> str:
    return f"<anyExt><{name}>true</{name}></anyExt>"


TO_GROUP = "<request-type>group-fd</request-type>" + uri_element("mcdata-request-uri", GROUP)


def ids(number: int) -> bytes:
    return bytes([0xC0] * 16 + [number] * 16)


def distribution_path(number: int) -> str:
    return f"/v1/distributions/{ids(number)[:16].hex()}/{ids(number)[16:].hex()}"


def long_ie(identifier: int, value: bytes) -> bytes:
    return bytes([identifier]) + len(value).to_bytes(2) + value


def file_url(url: str) -> bytes:
    return long_ie(0x78, b"\x04" + url.encode())


def request(number: int, url: str, more: bytes = b"") -> bytes:
    return bytes([REQUEST]) + DATE + ids(number) + file_url(url) + more


def acceptance(number: int) -> bytes:
    return bytes([REPORT, 1]) + DATE + ids(number)


def termination(number: int, step: bytes, url: str) -> bytes:
    return bytes([TERMINATION]) + ids(number) + step + file_url(url)


@dataclass
class Message:
    sender: str
    params: str
    target: str | None
    signalling: bytes

    def body(self) -> bytes:
        """With the boundary b1."""
        info = (
            f'<mcdatainfo xmlns="urn:3gpp:ns:mcdataInfo:1.0"><mcdata-Params>{self.params}</mcdata-Params></mcdatainfo>'
        )
        parts = {"vnd.3gpp.mcdata-signalling": self.signalling, "vnd.3gpp.mcdata-info+xml": info.encode()}
        if self.target:
            entries = f'<list><entry uri="{mcdata_id(self.target)}"/></list>'
            lists = f'<resource-lists xmlns="urn:ietf:params:xml:ns:resource-lists">{entries}</resource-lists>'
            parts["resource-lists+xml"] = lists.encode()
        part = b"--b1\r\nContent-Type: application/%b\r\n\r\n%b\r\n"
        return b"".join(part % (kind.encode(), content) for kind, content in parts.items()) + b"--b1--\r\n"


class Core:
    """It answers none of the server's requests, so each stays in the queue."""

    def __init__(self) -> None:
        self.socket = socket.socket(type=socket.SOCK_DGRAM)
        self.socket.bind(("127.0.0.1", 0))
        self.socket.settimeout(PATIENCE)
        self.address, self.server_port = f"127.0.0.1:{self.socket.getsockname()[1]}", free_port()
        self.variables = {
            "MCDATA_SIP__LISTEN": f"127.0.0.1:{self.server_port}",
            "MCDATA_SIP__PSI": mcdata_id("fd"),
            "MCDATA_SIP__NEXT_HOP": self.address,
            "MCDATA_SIP__TRANSPORT": "udp",
            "MCDATA_SIP__TDC1": CENTURY,
            "MCDATA_SIP__TDC3": CENTURY,
            "MCDATA_SIP__EXTENSION": CENTURY,
            "MCDATA_SIP__MAY_RELEASE": f'["{mcdata_id("chief")}"]',
        }

    def expect(self, status: int, message: Message) -> None:
        call, sender, body = uuid.uuid4(), mcdata_id(message.sender), message.body()
        head = [
            "MESSAGE sip:fd@a.example SIP/2.0",
            f"Via: SIP/2.0/UDP {self.address};branch=z9hG4bK{call}",
            "Max-Forwards: 70",
            f"From: <{sender}>;tag=1",
            "To: <sip:fd@a.example>",
            f"Call-ID: {call}",
            "CSeq: 1 MESSAGE",
            f"P-Asserted-Identity: <{sender}>",
            "Content-Type: multipart/mixed; boundary=b1",
            f"Content-Length: {len(body)}",
        ]
        self.socket.sendto("\r\n".join([*head, "", ""]).encode() + body, ("127.0.0.1", self.server_port))
        answer = b""
        while not (answer.startswith(b"SIP/2.0 ") and str(call).encode() in answer):
            answer = self.socket.recv(65_535)
        require(answer.startswith(b"SIP/2.0 %d" % status), f"{message} got {answer!r}")
