"""Lowest eigenvalues of sparse symmetric problems."""
