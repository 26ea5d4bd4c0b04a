"""Sparse linear algebra for pose graphs: the ordering, the Cholesky factorisation and small blocks."""
