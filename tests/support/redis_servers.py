"""A real redis-server on a loopback port, and a proxy in front of it that loses replies."""

import contextlib
import json
import select
import socket
import subprocess
import threading

from support.helpers import wait_until


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as listener:
        return listener.getsockname()[1]


def read_message(file):
    line = file.readline()
    kind, rest = line[:1], line[1:-2]
    assert kind in (b"+", b":", b"$", b"*"), line
    if kind == b"+":
        return rest
    if kind == b":" or rest == b"-1":
        return int(rest) if kind == b":" else None
    return (
        file.read(int(rest) + 2)[:-2]
        if kind == b"$"
        else [read_message(file) for _ in range(int(rest))]
    )


class Server:
    def __init__(self, folder):
        self.folder, self.port, self.password, self.process = folder, free_port(), None, None

    def start(self, *options):
        command = ["redis-server", "--bind", "127.0.0.1", "--port", self.port, "--save", "", "--dir", self.folder, *options]  # fmt: skip
        self.process = subprocess.Popen([str(word) for word in command], stdout=subprocess.DEVNULL)

        def answers():
            with contextlib.suppress(OSError, AssertionError):
                return self("PING")

        wait_until(answers)

    def kill(self):
        self.process.kill()
        self.process.wait()

    def __call__(self, *command):
        with (
            socket.create_connection(("127.0.0.1", self.port)) as link,
            link.makefile("rb") as file,
        ):
            for words in [("AUTH", self.password)] * bool(self.password) + [command]:
                words = [w if isinstance(w, bytes) else str(w).encode() for w in words]
                parts = [b"$%d\r\n%s\r\n" % (len(word), word) for word in words]
                link.sendall(b"*%d\r\n" % len(words) + b"".join(parts))
                reply = read_message(file)
        return reply

    def require(self, password):
        self("CONFIG", "SET", "requirepass", password)
        self.password = password

    def url(self, more="", login="", port=None):
        return f"redis://{login}127.0.0.1:{port or self.port}/0?stream=s{more}"

    def pipeline(self, machine, head="", port=None, more="", **keys):
        keys |= {"machine": machine, "to": self.url(more, port=port)}
        lines = [f"{key} = {json.dumps(value)}" for key, value in keys.items()]
        return "\n".join([head, "[outputs.out]", *lines, ""])

    def entries(self):
        return self("XRANGE", "s", "-", "+")

    def wait_for(self, samples):
        wait_until(lambda: sum(int(fields[3]) for _, fields in self.entries()) >= samples)


@contextlib.contextmanager
def listening(serve, stop):
    """Give the port of a listener that a thread serves until `stop` is set."""
    with socket.create_server(("127.0.0.1", 0)) as listener:
        thread = threading.Thread(target=serve, args=[listener], daemon=True)
        thread.start()
        try:
            yield listener.getsockname()[1]
        finally:
            stop.set()
            thread.join(5)


@contextlib.contextmanager
def forgetful_proxy(port):
    """It cuts the connection at every third entry: in turn before Redis has it, and after."""
    cuts, stop = [], threading.Event()

    def serve(listener):
        entries = 0
        while not stop.is_set():
            if not select.select([listener], [], [], 0.05)[0]:
                continue
            client = listener.accept()[0]
            with client, socket.create_connection(("127.0.0.1", port)) as redis:
                while data := (end := select.select([client, redis], [], [])[0][0]).recv(1 << 20):
                    is_entry = end is client and data.startswith(b"*10\r\n$4\r\nEVAL")
                    entries += is_entry
                    if is_entry and entries % 3 == 0:
                        cuts.append("reply" if len(cuts) % 2 else "request")
                        if cuts[-1] == "reply":
                            redis.sendall(data)
                            redis.recv(1 << 20)
                        break
                    (redis if end is client else client).sendall(data)

    with listening(serve, stop) as own_port:
        yield own_port, cuts
