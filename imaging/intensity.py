import numpy as np


def white_level(data, mask):
    return float(np.percentile(data[mask][::3], 80))
