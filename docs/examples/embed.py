"""Segment a scan that is already in memory. Usage: python embed.py SCAN [MODEL]"""

import sys

import nibabel as nib

from slantrt import Segmenter

image = nib.load(sys.argv[1])
with Segmenter(*sys.argv[2:], threads=2) as segmenter:
    result = segmenter.segment(image.get_fdata(), image.affine)

if not result.passed:
    sys.exit("\n".join(result.warnings))
for value, volume in result.volumes.items():
    print(f"{result.names[value]}: {volume:.0f} mm^3")
