"""An HTTP server on loopback that records the calls that it gets."""

from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from threading import Event, Thread


class Receiver(BaseHTTPRequestHandler):
    """Gives the server's `answers` in turn, and then 204: a status, one with headers, or None for silence."""

    def do_POST(self):
        server = self.server
        server.calls.append((self.rfile.read(int(self.headers["content-length"])), dict(self.headers)))
        answer = server.answers.pop(0) if server.answers else 204
        if answer is None:
            server.closing.wait(10)
            return
        status, headers = (
            answer if isinstance(answer, tuple) else (answer, {"Location": f"{server.url}/moved"})
        )
        self.send_response(status)
        for name, value in headers.items():
            self.send_header(name, value)
        self.end_headers()

    def log_message(self, *_):
        pass


@contextmanager
def receiving(address="127.0.0.1", port=0, tls=None):
    with ThreadingHTTPServer((address, port), Receiver) as server:
        if tls:
            server.socket = tls.wrap_socket(server.socket, server_side=True)
        server.calls, server.answers, server.closing = [], [], Event()
        server.host = f"{address}:{server.server_port}"
        server.url = f"http://{server.host}"
        Thread(target=server.serve_forever, args=(0.02,), daemon=True).start()
        try:
            yield server
        finally:
            server.closing.set()
            server.shutdown()
