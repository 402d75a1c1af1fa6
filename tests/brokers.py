"""Real MQTT brokers on loopback: amqtt, and Mosquitto where it is installed."""

import asyncio
import getpass
import json
import os
import shutil
import socket
import subprocess
import sys
import time
from contextlib import closing, contextmanager
from threading import Thread

MOSQUITTO = shutil.which("mosquitto", path=os.pathsep.join([os.environ.get("PATH", ""), "/usr/sbin"]))
BROKERS = ["amqtt", *(["mosquitto"] if MOSQUITTO else [])]


def eventually(probe, patience=30):
    """The first truthy answer."""
    deadline = time.monotonic() + patience
    while not (answer := probe()):
        assert time.monotonic() < deadline, "it did not happen in time"
        time.sleep(0.03)
    return answer


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as listener:
        return listener.getsockname()[1]


class Broker:
    """`port` is plain and `tls_port` has TLS. Both want the user and the password."""

    user, password = "plant", "p@ss word"

    def __init__(self, kind, folder):
        import trustme

        self.kind, self.port, self.tls_port = kind, free_port(), free_port()
        self.authority, certificate, key = (folder / f"{name}.pem" for name in ("ca", "cert", "key"))
        authority = trustme.CA()
        authority.cert_pem.write_to_path(self.authority)
        issued = authority.issue_cert("127.0.0.1")
        issued.cert_chain_pems[0].write_to_path(certificate)
        issued.private_key_pem.write_to_path(key)
        self._command = getattr(self, f"_{kind}")(folder / "passwords", str(certificate), str(key))
        self.start()

    def _amqtt(self, passwords, certificate, key):
        from argon2 import PasswordHasher

        cheap = PasswordHasher(time_cost=1, memory_cost=8, parallelism=1)
        passwords.write_text(f"{self.user}:{cheap.hash(self.password)}\n")
        tls = {"ssl": True, "certfile": certificate, "keyfile": key}
        config = {
            "listeners": {
                "default": {"type": "tcp", "bind": f"127.0.0.1:{self.port}"},
                "tls": {"type": "tcp", "bind": f"127.0.0.1:{self.tls_port}", **tls},
            },
            "plugins": {"amqtt.plugins.authentication.FileAuthPlugin": {"password_file": str(passwords)}},
        }
        return [sys.executable, "-P", __file__, json.dumps(config)]

    def _mosquitto(self, passwords, certificate, key):
        subprocess.run(["mosquitto_passwd", "-c", "-b", passwords, self.user, self.password], check=True)
        config = passwords.with_name("mosquitto.conf")
        config.write_text(
            f"user {getpass.getuser()}\npassword_file {passwords}\nlistener {self.port} 127.0.0.1\n"
            f"listener {self.tls_port} 127.0.0.1\ncertfile {certificate}\nkeyfile {key}\n"
        )
        return [MOSQUITTO, "-c", config]

    def start(self):
        self._process = subprocess.Popen(self._command, stderr=subprocess.DEVNULL)
        eventually(self._listens)

    def _listens(self):
        assert self._process.poll() is None, f"{self.kind} did not start"
        with socket.socket() as probe:
            return probe.connect_ex(("127.0.0.1", self.tls_port)) == 0

    def stop(self):
        self._process.kill()
        self._process.wait()

    @property
    def settings(self):
        return {
            "mqtt_url": f"mqtt://127.0.0.1:{self.port}",
            "mqtt_username": self.user,
            "mqtt_password": self.password,
        }

    def publish(self, *messages, retain=False):
        """Each a topic and a payload; what is not text or bytes is sent as JSON."""
        from paho.mqtt.publish import multiple

        multiple(
            [(t, p if isinstance(p, str | bytes) else json.dumps(p), 1, retain) for t, p in messages],
            "127.0.0.1",
            self.port,
            auth={"username": self.user, "password": self.password},
        )


@contextmanager
def running_bridge(settings):
    from app.services.backend import Backend
    from workers.bridge import Bridge

    with closing(Backend(settings)) as backend:
        bridge = Bridge(backend)
        thread = Thread(target=bridge.run, daemon=True)
        thread.start()
        try:
            yield
        finally:
            bridge.stopping.set()
            thread.join()


async def _serve(config):
    from amqtt.broker import Broker

    await Broker(config).start()
    await asyncio.sleep(600)  # so that it cannot outlive a test run that is killed


if __name__ == "__main__":
    asyncio.run(_serve(json.loads(sys.argv[1])))
