"""Learning B-factors from spectra: feature sets, folds, models and scores.

Everything here takes an `xarray.Dataset` or arrays, and runs in the calling process.
"""
