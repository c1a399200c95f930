"""A model on an UM-Bridge server as a model function, by version 1.0 of that protocol.

The `umbridge` package's client hides the HTTP status, which tells a busy server from a failed model.
"""

import io
import json
import logging
import time
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from itertools import islice
from typing import Any

import numpy as np

from hpcmf.arrays import Floats
from hpcmf.errors import ModelError, Unavailable, unknown_name
from hpcmf.models.adapters.seeds import draw_seed
from hpcmf.models.inputs import Inputs
from hpcmf.models.model import Adapter, Model
from hpcmf.waiting import WORKING

log = logging.getLogger(__name__)

# Long enough for a container or a load balancer to restart.
WAIT_SECONDS = 300.0
# A server that has never answered may be starting, but more likely its address is wrong.
FIRST_WAIT_SECONDS = 20.0
SHORTEST_PAUSE, LONGEST_PAUSE = 0.1, 5.0
# One sample that breaks the connection to a running server this often is to blame for it.
BREAKS_ALLOWED = 3
_BUSY, _BAD_GATEWAY = (429, 503), (502, 504)


class _Away(Exception):
    """No answer for now. It is `broken` unless the server said that it is busy."""

    def __init__(self, broken: bool) -> None:
        self.broken = broken


class _Body(io.BytesIO):
    """It is read once the connection stands, which is when the model's own time begins."""

    def read(self, size: int | None = -1) -> bytes:
        WORKING.start()
        return super().read(size)


@dataclass
class Server(Adapter):
    """Splits the inputs over the server's input vectors, in order, and joins its output vectors.

    It connects at the first evaluation. `name` may be None if the server has only one model.
    """

    url: str
    name: str | None
    config: Mapping[str, Any]
    wait: float | None = None
    _answered: bool = field(default=False, init=False)
    _away_since: float | None = field(default=None, init=False)

    def completed(self, model: Model, inputs: Inputs, sizes: Mapping[str, int]) -> Model:
        return model

    def __call__(self, point: Floats, generator: np.random.Generator | None = None) -> list[float]:
        name, sizes = self._model
        if sum(sizes) != len(point):
            raise ModelError(
                f"The UM-Bridge model at {self.url} takes {sum(sizes)} inputs, as vectors of sizes {sizes}, "
                f"but the problem has {len(point)}. List the same inputs, in the server's order."
            )
        values = iter(point.tolist())
        seed = {} if generator is None else {"seed": draw_seed(generator)}
        vectors = [list(islice(values, size)) for size in sizes]
        body = {"name": name, "input": vectors, "config": {**self.config, **seed}}
        return [value for vector in self._ask("Evaluate", "output", body) for value in vector]

    @cached_property
    def _model(self) -> tuple[str, list[int]]:
        offered = self._ask("Info", "models")
        if self.name not in offered and (self.name is not None or len(offered) != 1):
            problem = unknown_name("model", self.name, offered) if self.name else f"It offers {offered}."
            raise ModelError(f"Set `remote_name` to a model of the UM-Bridge server at {self.url}. {problem}")
        name = self.name or offered[0]
        return name, self._ask("InputSizes", "inputSizes", {"name": name, "config": dict(self.config)})

    def _ask(self, path: str, key: str, body: Mapping[str, Any] | None = None) -> Any:
        """One entry of the server's answer. Only the request that is answered counts towards a time-out."""
        try:
            return self._ask_until_answered(path, key, body)
        finally:
            WORKING.start()

    def _ask_until_answered(self, path: str, key: str, body: Mapping[str, Any] | None) -> Any:
        pause, breaks, running = SHORTEST_PAUSE, 0, self._away_since is None
        WORKING.stop(began := WORKING.now())
        while True:
            try:
                if not running and body is not None:
                    self._request("Info", "models", None)
                    running = True
                return self._answer(path, key, body)
            except _Away as away:
                WORKING.stop(began)
                breaks += away.broken and running and body is not None
                running = False
            if breaks >= BREAKS_ALLOWED:
                self._away_since = None
                raise ModelError(
                    f"The UM-Bridge server at {self.url} broke off this request {breaks} times. See its log."
                )
            self._sleep(pause)
            pause = min(2 * pause, LONGEST_PAUSE)

    def _answer(self, path: str, key: str, body: Mapping[str, Any] | None) -> Any:
        try:
            answer = self._request(path, key, body)
        except ModelError:
            self._away_since = None
            raise
        self._answered, self._away_since = True, None
        return answer

    def _sleep(self, pause: float) -> None:
        wait = self.wait or (WAIT_SECONDS if self._answered else FIRST_WAIT_SECONDS)
        if self._away_since is None:
            self._away_since = time.monotonic()
            log.warning(f"The UM-Bridge server at {self.url} is away. Waiting for up to {wait:g} s.")
        left = self._away_since + wait - time.monotonic()
        if left <= 0:
            raise Unavailable(
                f"The UM-Bridge server at {self.url} does not answer, after {wait:g} s of waiting. "
                "Start it, correct `url`, or raise `wait`."
            )
        time.sleep(min(pause, left))

    def _request(self, path: str, key: str, body: Mapping[str, Any] | None) -> Any:
        import requests

        server = f"The UM-Bridge server at {self.url}"
        try:
            # Connecting takes no time unless the host is down. The model may take as long as it likes.
            response = requests.request(
                "GET" if body is None else "POST",
                f"{self.url}/{path}",
                data=body and _Body(json.dumps(body).encode()),
                headers={"Content-Type": "application/json"},
                timeout=(10, None),
            )
        except requests.exceptions.ProxyError:
            raise Unavailable(f"{server} was sought through a proxy. Add its host to no_proxy.") from None
        except requests.exceptions.SSLError as error:
            raise Unavailable(f"{server} gave no secure connection: {error}") from None
        except (requests.ConnectionError, requests.exceptions.ChunkedEncodingError):
            raise _Away(broken=True) from None
        except requests.RequestException as error:
            raise ModelError(f"{server} failed: {error}") from None
        if response.status_code in (*_BUSY, *_BAD_GATEWAY):
            raise _Away(broken=response.status_code in _BAD_GATEWAY and path == "Evaluate")
        try:
            answer = response.json()
        except ValueError:
            raise ModelError(
                f"{server} answered {response.text!r:.300}, which is not JSON. See its log."
            ) from None
        if not isinstance(answer, dict) or answer.get("error") or not isinstance(answer.get(key), list):
            reported = answer.get("error", answer) if isinstance(answer, dict) else answer
            raise ModelError(f"{server} failed: {reported!s:.2000}")
        if answer.get("protocolVersion", 1.0) != 1.0:
            raise Unavailable(
                f"{server} speaks version {answer['protocolVersion']} of the protocol, not 1.0."
            )
        return answer[key]
