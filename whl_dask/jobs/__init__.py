"""Dask graphs and clusters."""
