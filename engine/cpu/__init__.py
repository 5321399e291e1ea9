"""Tiles on the host, through OpenVINO or ONNX Runtime."""
