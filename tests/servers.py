"""Real servers on loopback, for the tests and the benchmarks."""

import json
import re
import socket
import struct
import threading
import time
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from urllib.parse import parse_qs, quote, unquote, urlsplit

WEB_PAGE = b"<!DOCTYPE html><html><body>Please log in.</body></html>"


class FolderServer(ThreadingHTTPServer):
    """Serves a folder, slowly or badly if asked to, and notes each request.

    `fault(path, count)` gives a status, the name of a fault, or None. `count` is 1 the first time
    that a path is asked for.
    """

    request_queue_size = 128

    def __init__(self, folder, handler, delay=0.0):
        super().__init__(("127.0.0.1", 0), handler)
        self.folder, self.delay = Path(folder), delay
        self.url = f"http://127.0.0.1:{self.server_port}"
        self.fault = lambda path, count: None
        self.serves_ranges = self.lists = True
        self.query = self.authorization = None  # What a request must have, if anything
        self.requests, self.counts = [], {}
        self.n_bytes = self.in_flight = self.most_in_flight = 0
        self.lock = threading.Lock()

    def handle_error(self, request, client_address):
        """Clients hang up when a job stops."""

    def chunks_asked(self, variable):
        return [path for path in self.requests if re.search(rf"/{variable}/(c/)?\d", path)]


class FolderHandler(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True

    def log_message(self, *arguments):
        pass

    def do_GET(self):
        server, parts = self.server, urlsplit(self.path)
        path = unquote(parts.path)
        with server.lock:
            server.requests.append(path)
            count = server.counts[path] = server.counts.get(path, 0) + 1
            server.in_flight += 1
            server.most_in_flight = max(server.most_in_flight, server.in_flight)
        time.sleep(server.delay)
        with server.lock:
            server.in_flight -= 1
        self.fault = server.fault(path, count)
        is_signed = server.query in (None, parts.query)
        if not is_signed or server.authorization not in (None, self.headers["Authorization"]):
            self.fault = 403
        if isinstance(self.fault, int):
            self.send(self.fault, f"You asked for {self.path}".encode() * (self.fault != 204))
        elif self.fault == "reset":
            self.connection.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
            self.connection.close()
            self.close_connection = True
        elif self.fault == "web page":
            self.send(200, WEB_PAGE)
        elif self.fault == "other data":
            self.send(200, b'{"message": "Try again later."}')
        elif self.fault == "redirect":
            self.send(302, b"", {"Location": "/login"})
        else:
            self.answer(path, parse_qs(parts.query))

    do_HEAD = do_GET

    def answer(self, path, query):
        target = self.server.folder / path.lstrip("/")
        if target.is_file():
            self.send_file(target)
        elif not (target.is_dir() and self.server.lists):
            self.send(404, b"")
        elif not path.endswith("/"):
            self.send(301, b"", {"Location": f"{path}/"})
        else:
            names = ["../", *(quote(p.name) + "/" * p.is_dir() for p in sorted(target.iterdir()))]
            links = "".join(f'<a href="{name}">{name}</a>' for name in names)
            self.send(200, f"<html>{links}</html>".encode(), {"Content-Type": "text/html"})

    def send_file(self, target):
        body, status, headers = target.read_bytes(), 200, {"ETag": str(target.stat().st_mtime_ns)}
        if self.server.serves_ranges and self.headers["Range"]:
            first, last = self.headers["Range"].removeprefix("bytes=").split("-")
            span = (
                slice(int(first), int(last) + 1 if last else None)
                if first
                else slice(-int(last), None)
            )
            start, stop, _ = span.indices(len(body))
            headers["Content-Range"] = f"bytes {start}-{stop - 1}/{len(body)}"
            body, status = body[span], 206
        self.send(status, body, headers)

    def send(self, status, body, headers=()):
        if self.fault == "short":  # Nothing in the headers gives this away.
            body = body[: len(body) * 3 // 4]
        self.send_response(status)
        for name, value in {**dict(headers), "Content-Length": len(body)}.items():
            self.send_header(name, str(value))
        self.end_headers()
        if self.fault == "cut":
            body, self.close_connection = body[: len(body) // 2], True
        if self.command != "HEAD":
            self.server.n_bytes += len(body)
            self.wfile.write(body)


class GoogleHandler(FolderHandler):
    """A stand-in for Google Cloud Storage's JSON interface. Each folder is a bucket."""

    def answer(self, path, query):
        bucket, key = re.fullmatch(r".*?/storage/v1/b/([^/]+)/o/?(.*)", path).groups()
        root = self.server.folder / bucket
        if key and not (root / key).is_file():
            self.send(404, b"")
        elif "alt" in query:
            self.send_file(root / key)
        elif key:
            self.send(200, json.dumps(self.details(root, root / key)).encode())
        else:
            entries = sorted(root.glob(query.get("prefix", [""])[0] + "*"))
            listing = {
                "kind": "storage#objects",
                "items": [self.details(root, each) for each in entries if each.is_file()],
                "prefixes": [f"{each.relative_to(root)}/" for each in entries if each.is_dir()],
            }
            self.send(200, json.dumps(listing).encode())

    def details(self, root, file):
        return {
            "kind": "storage#object",
            "bucket": root.name,
            "name": str(file.relative_to(root)),
            "size": str(file.stat().st_size),
            "generation": str(file.stat().st_mtime_ns),
        }


@contextmanager
def serving(folder, handler=FolderHandler, delay=0.0):
    with FolderServer(folder, handler, delay) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        try:
            yield server
        finally:
            server.shutdown()
