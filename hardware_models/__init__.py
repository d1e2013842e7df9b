"""Integer arithmetic, limits and costs of neuromorphic chips. Imports neither PyTorch nor Lava."""
