"""Models served by the umbridge package's own server."""

import json
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, HTTPServer

import pytest
from external.declaring import declared, free_port, serving
from scipy import stats

import hpcmf
from hpcmf.errors import ModelError

pytest.importorskip("umbridge", reason="the umbridge extra is not installed")

SERVER = """
import functools, sys, umbridge
from aiohttp import web

class Powers(umbridge.Model):
    def get_input_sizes(self, config): return config.get("sizes", [1, 1])
    def get_output_sizes(self, config): return [1, 1]
    def supports_evaluate(self): return True
    def __call__(self, parameters, config):
        [x], [y] = parameters
        return [[x ** config.get("power", 1) / y], [config.get("seed", 0)]]

web.run_app = functools.partial(web.run_app, host="127.0.0.1")  # it would listen on every interface
umbridge.serve_models([Powers("forward"), Powers("other")], int(sys.argv[1]))
"""


@pytest.fixture(scope="module")
def url():
    with serving(sys.executable, "-c", SERVER) as address:
        yield address


def evaluate(folder, url, keys, point=(3, 2), seed=0):
    return declared(folder, f'url = "{url}/"\n{keys}', '["f", "g"]').evaluate("m", point, seed=seed).tolist()


def test_inputs_are_split_and_outputs_joined(tmp_path, url):
    assert evaluate(tmp_path, url, 'remote_name = "forward"\nconfig = { power = 2 }') == [4.5, 0]


def test_a_stochastic_model_gets_the_seed_of_its_address(tmp_path, url):
    keys = 'remote_name = "forward"\nstochastic = true'
    first, again, other = (evaluate(tmp_path, url, keys, seed=seed)[1] for seed in (1, 1, 2))
    assert first == again != other


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ("", "Set `remote_name`.*forward.*other"),
        ('remote_name = "foward"', "Did you mean 'forward'"),
        ('remote_name = "forward"\nconfig = { sizes = [3] }', "takes 3 inputs"),
        ('remote_name = "forward"', "Internal Server Error"),
    ],
)
def test_failures_name_the_cause(tmp_path, url, keys, message):
    with pytest.raises(ModelError, match=message):
        evaluate(tmp_path, url, keys, point=(1, 0))


def test_a_server_that_is_down(tmp_path):
    with pytest.raises(ModelError, match="does not answer"):
        evaluate(tmp_path, f"http://127.0.0.1:{free_port()}", "wait = 0.3")


def test_a_server_that_restarts_is_waited_for(tmp_path):
    port = free_port()
    problem = declared(tmp_path, f'url = "http://127.0.0.1:{port}"\nremote_name = "other"', '["f", "g"]')
    with serving(sys.executable, "-c", SERVER, port=port):
        assert problem.evaluate("m", [3, 2])[0] == 1.5
    with ThreadPoolExecutor() as pool:
        waiting = pool.submit(problem.evaluate, "m", [5, 2])
        with serving(sys.executable, "-c", SERVER, port=port):
            assert waiting.result(60)[0] == 2.5


@contextmanager
def unreliable(status_of):
    """A server of y = x. `status_of(count, x)` is the status of an evaluation, or None to hang up."""

    class Handler(BaseHTTPRequestHandler):
        count = 0

        def do_GET(self):
            self.answer(200, {"protocolVersion": 1.0, "models": ["same"]})

        def do_POST(self):
            request = json.loads(self.rfile.read(int(self.headers["Content-Length"])))
            if self.path == "/InputSizes":
                return self.answer(200, {"inputSizes": [1]})
            Handler.count += 1
            if status := status_of(Handler.count, request["input"][0][0]):
                self.answer(status, {"output": request["input"]} if status == 200 else "busy")

        def answer(self, status, body):
            self.send_response_only(status)
            self.end_headers()
            self.wfile.write(json.dumps(body).encode())

    with HTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever).start()
        try:
            yield f"http://127.0.0.1:{server.server_port}"
        finally:
            server.shutdown()


def campaign(address, directory=None, **keys):
    problem = hpcmf.Problem({"x": stats.uniform()}, ["y"], [hpcmf.umbridge("same", address, 1, **keys)])
    return hpcmf.run(problem, directory, budget=30, on_failure="drop", retries=0, progress=False)


def test_a_busy_server_costs_no_sample_and_is_asked_ever_more_rarely():
    times = []

    def busy_for_a_while(count, x):
        times.append(time.monotonic())
        return 503 if 10 <= count < 14 else 200

    with unreliable(busy_for_a_while) as busy, unreliable(lambda *_: 200) as steady:
        result = campaign(busy)
        assert result.failed == 0 and result.mean == campaign(steady).mean
    assert times[13] - times[12] >= 0.8


def test_a_time_out_counts_the_evaluation_and_not_the_waiting():
    def away_and_then_slow(count, x):
        time.sleep(1.5 * (count == 34))
        return 503 if 10 <= count < 14 else 200 * (count != 34)

    with unreliable(away_and_then_slow) as address:
        (failure,) = campaign(address, timeout=1).to_dict()["failures"]
    assert failure["address"].endswith(":29") and "timed out" in failure["message"]


def test_a_server_that_stays_away_stops_the_campaign_and_drops_nothing(tmp_path):
    stopped = pytest.raises(ModelError, match="does not answer, after 0.5 s")
    with unreliable(lambda count, x: 200 if count < 25 else 503) as address, stopped:
        campaign(address, tmp_path, wait=0.5)
    with unreliable(lambda *_: 200) as address:
        resumed = campaign(address, tmp_path)
        assert resumed.failed == 0 and resumed.mean == campaign(address).mean


def test_a_sample_that_breaks_the_connection_is_a_failed_sample():
    fatal = set()

    def hang_up(count, x):
        fatal.update([x] if count == 5 else [])
        return None if x in fatal else 200

    with unreliable(hang_up) as address:
        assert campaign(address).failed == 1
