"""Draw the README's picture with the default model: ``python -m tools.picture``."""

from __future__ import annotations

from PIL import Image, ImageDraw, ImageFont

from slantrt import Segmenter, models
from slantrt.report.pictures import SIDES, overlays

from .compile import ROOT

_GAP, _MARGIN = 8, 12  # pixels


def main() -> None:
    with Segmenter() as segmenter:
        found = segmenter.segment(models.EXAMPLE)._segmentation
    planes = {name: Image.fromarray(p) for name, p in overlays(found.slices, found.table).items()}
    width, height = planes["axial"].size
    picture = Image.new("RGB", (len(planes) * (width + _GAP) - _GAP, height), "white")
    font = ImageFont.load_default(20)
    for index, (name, plane) in enumerate(planes.items()):
        draw, (left, right) = ImageDraw.Draw(plane), tuple(SIDES[name])
        draw.text((_MARGIN, _MARGIN), left, font=font, anchor="lt")
        draw.text((width - _MARGIN, _MARGIN), right, font=font, anchor="rt")
        picture.paste(plane, (index * (width + _GAP), 0))
    picture.save(ROOT / "docs/overlay.png", optimize=True)


if __name__ == "__main__":
    main()
