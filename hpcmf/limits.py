"""Stated limits. Input beyond them is refused before any work starts."""

MAX_MODELS = 48
MAX_OUTPUTS = 200
MAX_INDICES = 1000
MAX_VECTOR_SIZE = 10_000
MAX_FIELD_SIZE = 100_000
MAX_GROUPS = 200_000
MAX_FILE_BYTES = 64 * 2**20
MAX_SAMPLES = 10**12
MAX_CORES, MAX_THREADS = 100_000, 1024  # the ranks of one program, and the threads of each
MAX_REQUESTED_NUMBERS = 10**7  # inputs of the offline runs asked for at once, at least ten counted for each
MAX_VALUE = 1e145  # so many squares of it can still be summed

# A repeated evaluation may differ by this share of the output's spread: more than another machine's round-off
# or an iterative solver's, and less than any change of a model that would matter.
REPEATABILITY = 1e-6
