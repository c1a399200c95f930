"""Models served by the umbridge package's own server."""

import sys

import pytest
from external.declaring import declared, free_port, serving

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
    with pytest.MonkeyPatch.context() as patch, serving(sys.executable, "-c", SERVER) as address:
        patch.setenv("no_proxy", "127.0.0.1")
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


def test_a_server_that_is_down(tmp_path, url):
    with pytest.raises(ModelError, match="does not answer"):
        evaluate(tmp_path, f"http://127.0.0.1:{free_port()}", "wait = 0.3")
