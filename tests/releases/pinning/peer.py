"""The partner system, the webhook receiver, the message store and the XCAP server, on one port."""

import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from typing import Any
from urllib.parse import unquote

from . import xcap

PARTNERS_CONTENT = b"The hydrants of the next county.\n"


class Peer(ThreadingHTTPServer):
    def __init__(self, port: int) -> None:
        super().__init__(("127.0.0.1", port), Handler)
        self.root = f"http://127.0.0.1:{self.server_port}"
        # Then it lets nobody read, takes no removal or event, and gives no policy document.
        self.refuses = False
        self.answer_to_deposits = 200
        threading.Thread(target=self.serve_forever, daemon=True).start()

    def __exit__(self, *_: object) -> None:
        self.shutdown()
        self.server_close()

    def url(self, name: str) -> str:
        return f"{self.root}/mcdata/files/{name}"


class Handler(BaseHTTPRequestHandler):
    server: Peer

    def answer(self, status: int, headers: dict[str, str]) -> None:
        self.send_response(status)
        for name, value in headers.items():
            self.send_header(name, value)
        self.end_headers()

    def do_HEAD(self) -> None:
        if self.server.refuses:
            return self.answer(403, {"Content-Length": "0"})
        headers = {
            "Content-Length": str(len(PARTNERS_CONTENT)),
            "Content-Type": "text/plain",
            "Content-Disposition": 'attachment; filename="hydrants.txt"',
            "ETag": '"1"',
        }
        self.answer(200, headers | ({"MCData-Access": "restricted"} if self.path.endswith("/restricted") else {}))

    def give_document(self) -> None:
        document = xcap.DOCUMENTS.get(unquote(self.path), "").encode()
        if self.server.refuses or not document:
            return self.answer(503 if self.server.refuses else 404, {"Content-Length": "0"})
        self.answer(200, {"Content-Length": str(len(document)), "ETag": '"1"'})
        self.wfile.write(document)

    def do_GET(self) -> None:
        if self.path.startswith(xcap.ROOT):
            return self.give_document()
        self.do_HEAD()
        if not self.server.refuses:
            self.wfile.write(PARTNERS_CONTENT)

    def do_POST(self) -> None:
        self.rfile.read(int(self.headers.get("Content-Length", 0)))
        status = 503 if self.server.refuses else 200
        self.answer(
            self.server.answer_to_deposits if self.path.startswith("/nms/") else status, {"Content-Length": "0"}
        )

    do_DELETE = do_POST

    def log_message(self, format: str, *arguments: Any) -> None:
        pass
