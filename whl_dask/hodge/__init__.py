"""Weighted Hodge Laplacians of shapes on a Cartesian grid."""
