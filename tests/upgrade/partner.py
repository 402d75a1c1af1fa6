"""A server on loopback that receives webhooks, and answers as a Tryton with no sales does."""

import json
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from threading import Thread

PASSWORD = 'pass\\word "é"'


class Partner(ThreadingHTTPServer):
    def __init__(self):
        super().__init__(("127.0.0.1", 0), _Handler)
        self.host = f"127.0.0.1:{self.server_port}"
        self.webhooks = []
        """The body and the headers of each call."""


class _Handler(BaseHTTPRequestHandler):
    def do_POST(self):
        body = self.rfile.read(int(self.headers["content-length"]))
        if self.path == "/hook":
            self.server.webhooks.append((body, dict(self.headers)))
            self._answer(200)
        elif self.path == "/sales/rpc/":
            self._answer_as_tryton(json.loads(body))
        else:
            self._answer(404)

    def _answer_as_tryton(self, call):
        match call["method"], call["params"]:
            case "common.db.login", [_, {"password": password}]:
                self._answer(200 if password == PASSWORD else 401, [1, "session"])
            case "model.res.user.get_preferences", _:
                self._answer(200, {"company": 1})
            case _:
                self._answer(200, [])

    def _answer(self, status, result=None):
        self.send_response(status)
        self.end_headers()
        self.wfile.write(json.dumps({"result": result}).encode())

    def log_message(self, *_):
        pass


@contextmanager
def running_partner():
    with Partner() as partner:
        Thread(target=partner.serve_forever, daemon=True).start()
        try:
            yield partner
        finally:
            partner.shutdown()
