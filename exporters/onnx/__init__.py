"""ONNX models in standard operators, in float or in Loihi's integers."""
