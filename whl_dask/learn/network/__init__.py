"""The graph network that predicts flexibility. Only `fitting` needs PyTorch."""
