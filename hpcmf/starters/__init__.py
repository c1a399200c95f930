"""The files that `hpcmf init` writes."""
