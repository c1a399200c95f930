"""Replacing functions of the C library in a child process."""

import subprocess


def preloading(folder, source):
    """The environment in which the functions of this C source come first."""
    library = folder / "preloaded.so"
    subprocess.run(["cc", "-shared", "-fPIC", "-xc", "-", "-o", library], input=source, text=True, check=True)
    return {"LD_PRELOAD": str(library)}
