import os
import sys
from pathlib import Path

from hypothesis import settings

from hpcmf.parallel.threads import default_to_one_thread

default_to_one_thread()
os.environ["PATH"] = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
os.environ["no_proxy"] = "127.0.0.1"  # where the tests' servers are
settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")
