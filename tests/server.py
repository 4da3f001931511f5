"""A file server on the loopback interface, which can misbehave as real ones do."""

import threading
import zlib
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer


class _Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        server = self.server
        server.requests.append((self.path, self.headers.get("Range")))
        server.answering.wait()
        body = server.files.get(self.path, 404)
        if isinstance(body, int):
            self.send_error(body)
            return
        tag = f'"{zlib.crc32(body)}"'
        ranged = server.ranges and self.headers.get("If-Range", tag) == tag
        start = int(self.headers.get("Range", "bytes=0-")[6:-1]) if ranged else 0
        if start and start >= len(body):
            self.send_error(416)
            return
        self.send_response(206 if start else 200)
        if start:
            self.send_header("Content-Range", f"bytes {start}-{len(body) - 1}/{len(body)}")
        if body.startswith(b"<"):
            self.send_header("Content-Type", "text/html")
        else:
            self.send_header("Content-Type", "application/octet-stream")
            self.send_header("Content-Disposition", 'attachment; filename="file"')
        if server.lengths:
            self.send_header("Content-Length", str(len(body) - start))
        if server.tags:
            self.send_header("ETag", tag)
        self.end_headers()
        self.wfile.write(body[start : server.cut.pop(self.path, None)])

    def log_message(self, *_):
        pass


@contextmanager
def serve():
    """``files`` maps a path to bytes or a status, and ``cut`` to where its next reply stops.

    ``ranges``, ``lengths`` and ``tags`` switch those parts of HTTP off. While ``answering`` is
    cleared, requests are recorded and left waiting.
    """
    with ThreadingHTTPServer(("127.0.0.1", 0), _Handler) as server:
        server.files, server.cut, server.requests = {}, {}, []
        server.ranges = server.lengths = server.tags = True
        server.answering = threading.Event()
        server.answering.set()
        server.handle_error = lambda *_: None  # A client that has given up is no fault.
        server.url = f"http://127.0.0.1:{server.server_port}"
        thread = threading.Thread(target=server.serve_forever, args=(0.01,))
        thread.start()
        try:
            yield server
        finally:
            server.answering.set()
            server.shutdown()
            thread.join()


def kept(folder):
    """The names of the files under ``folder``, without locks and unfinished downloads."""
    return sorted(path.name for path in folder.rglob("[!.]*") if path.is_file())
