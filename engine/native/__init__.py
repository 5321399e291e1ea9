"""A network's layers on the C kernels of ``c/``, in blocks of 4x4x4 voxels."""
