"""Problems declared in TOML, and servers on loopback, for the tests of external models."""

import socket
import subprocess
import tomllib
from contextlib import contextmanager

from invoking import eventually

from hpcmf.config.declared import DeclaredProblem
from hpcmf.files.schema import validated

INPUTS = """
[inputs]
x = { distribution = "uniform", low = 0, high = 1 }
y = { distribution = "normal", mean = 0, sd = 1 }
"""
# A simulator that ignores SIGTERM and has a child. It leaves both ids in the folder that `$2` names.
STUBBORN = """trap '' TERM; sleep 100 & echo stuck >&2; echo $$ $! >"$2/new"; mv "$2/new" "$2/pids"; wait"""


def declared(folder, model, outputs='"f"'):
    text = f'outputs = {outputs}\n{INPUTS}\n[[models]]\nname = "m"\n{model}'
    return validated(DeclaredProblem, tomllib.loads(text), "campaign.toml").build(folder)


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


@contextmanager
def serving(*command, port=None):
    """Run `command PORT`, and give its address once it listens."""
    port = port or free_port()

    def listening():
        with socket.socket() as probe:
            return probe.connect_ex(("127.0.0.1", port)) == 0

    with subprocess.Popen([*command, str(port)], stderr=subprocess.DEVNULL) as server:
        try:
            eventually(listening, 60)
            yield f"http://127.0.0.1:{port}"
        finally:
            server.kill()
