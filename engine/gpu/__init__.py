"""Tiles on CUDA streams, fused on the device."""
