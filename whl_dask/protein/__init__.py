"""Proteins: structure files, manifolds, weights and spectra."""
