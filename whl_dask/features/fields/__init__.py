"""The feature set ``fields``: weighted Hodge diffusion on all the atoms of a structure."""
