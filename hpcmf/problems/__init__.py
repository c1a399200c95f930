"""The built-in problems. The only importer of dolfinx and petsc4py."""
