"""The kinds of network that a model file can hold."""
