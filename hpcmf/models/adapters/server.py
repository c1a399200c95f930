"""A model on an UM-Bridge server as a model function."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from itertools import islice
from typing import Any

import numpy as np

from hpcmf.arrays import Floats
from hpcmf.errors import ModelError, unknown_name
from hpcmf.models.adapters.seeds import draw_seed


@dataclass
class Server:
    """Splits the inputs over the server's input vectors, in order, and joins its output vectors.

    It connects at the first evaluation. `name` may be None if the server has only one model.
    """

    url: str
    name: str | None
    config: Mapping[str, Any]

    def __call__(self, point: Floats, generator: np.random.Generator | None = None) -> list[float]:
        model, sizes = self._connection
        if sum(sizes) != len(point):
            raise ModelError(
                f"The UM-Bridge model at {self.url} takes {sum(sizes)} inputs, as vectors of sizes {sizes}, "
                f"but the problem has {len(point)}. List the same inputs, in the server's order."
            )
        values = iter(point.tolist())
        seed = {} if generator is None else {"seed": draw_seed(generator)}
        with self._explained():
            vectors = model([list(islice(values, size)) for size in sizes], {**self.config, **seed})
        return [value for vector in vectors for value in vector]

    @cached_property
    def _connection(self) -> tuple[Any, list[int]]:
        import umbridge

        with self._explained():
            offered = umbridge.supported_models(self.url)
        if self.name not in offered and (self.name is not None or len(offered) != 1):
            problem = unknown_name("model", self.name, offered) if self.name else f"It offers {offered}."
            raise ModelError(f"Set `remote_name` to a model of the UM-Bridge server at {self.url}. {problem}")
        with self._explained():
            model = umbridge.HTTPModel(self.url, self.name or offered[0])
            return model, model.get_input_sizes(dict(self.config))

    @contextmanager
    def _explained(self) -> Iterator[None]:
        import requests

        server = f"The UM-Bridge server at {self.url}"
        try:
            yield
        except requests.exceptions.ProxyError:
            raise ModelError(f"{server} was sought through a proxy. Add its host to no_proxy.") from None
        except requests.ConnectionError:
            raise ModelError(f"{server} does not answer. Start it, or correct `url`.") from None
        except requests.JSONDecodeError as error:
            raise ModelError(
                f"{server} answered {error.doc!r:.300}, which is not JSON. See its log."
            ) from None
        except Exception as error:  # the client raises plain Exception for an error the server reports
            raise ModelError(f"{server} failed: {error}") from None
