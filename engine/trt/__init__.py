"""Building, caching and loading TensorRT engines."""
