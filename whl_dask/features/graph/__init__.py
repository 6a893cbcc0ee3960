"""The feature set ``residue_graph``: each residue's conformation, neighbours and packing."""
