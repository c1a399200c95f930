"""One campaign that uses every dependency: on workers, stored, with a server, a surrogate and a report."""

import math
import socket
import subprocess
import sys
from pathlib import Path

import hpcmf

SERVER = """
import functools, math, sys, umbridge
from aiohttp import web

class Growth(umbridge.Model):
    def get_input_sizes(self, config): return [1]
    def get_output_sizes(self, config): return [1]
    def supports_evaluate(self): return True
    def __call__(self, parameters, config): return [[math.exp(parameters[0][0])]]

web.run_app = functools.partial(web.run_app, host="127.0.0.1", print=None)
umbridge.serve_models([Growth("growth")], int(sys.argv[1]))
"""
CAMPAIGN = """
outputs = ["y"]
quantities = ["sd(y)"]
budget = 60
inputs.x = {{ distribution = "uniform", low = 0, high = 1 }}
models = [
    {{ name = "server", url = "http://127.0.0.1:{port}", cost = 1 }},
    {{ name = "cat", command = "cat y.yaml", template = "y.yaml.tmpl", output_file = "y.yaml", cost = 0.1 }},
]
surrogates = [{{ name = "fit", kind = "svr", of = "cat", samples = 20, cost = 0.001 }}]
"""

with socket.socket() as probe:
    probe.bind(("127.0.0.1", 0))
    port = probe.getsockname()[1]
Path("c.toml").write_text(CAMPAIGN.format(port=port))
Path("y.yaml.tmpl").write_text("y: {x}\n")
with subprocess.Popen([sys.executable, "-c", SERVER, str(port)]) as server:
    try:
        for arguments in (
            "check c.toml",
            "run c.toml --workers 2",
            "run c.toml --budget 80",
            "report runs/c",
        ):
            subprocess.run([sys.executable, "-m", "hpcmf", *arguments.split()], check=True)
    finally:
        server.kill()
result = hpcmf.load("runs/c")
assert result.state == "complete" and abs(result.mean["y"] - (math.e - 1)) < 4 * result.stderr["y"] < 0.2, (
    result
)
