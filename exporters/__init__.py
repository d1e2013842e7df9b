"""From a NIR graph to each deployment target. Imports no PyTorch."""
