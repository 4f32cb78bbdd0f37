"""The solver of `Quantization`."""
