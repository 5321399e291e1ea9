"""Seconds by stage, as stacked bars."""

from __future__ import annotations

from xml.sax.saxutils import escape

_COLOURS = {
    "start-up": "#bab0ac", "read": "#76b7b2", "align": "#f28e2b", "bias": "#edc948",
    "intensity": "#ff9da7", "load": "#9c755f", "network": "#4e79a7", "restore": "#59a14f",
    "checks": "#b07aa1", "report": "#e15759",
}  # fmt: skip
_LEFT, _WIDTH, _ROW = 150, 560, 34


def stage_chart(runs: dict[str, dict[str, float]]) -> str:
    scale, height = _WIDTH / max(sum(run.values()) for run in runs.values()), _ROW * len(runs) + 50
    parts = ['<rect width="100%" height="100%" fill="white"/>']
    for row, (title, seconds) in enumerate(runs.items()):
        x, y = float(_LEFT), 12 + row * _ROW
        parts.append(f'<text x="{x - 8}" y="{y + 16}" text-anchor="end">{escape(title)}</text>')
        for stage, spent in seconds.items():
            box = f'x="{x:.1f}" y="{y}" width="{spent * scale:.1f}" height="24"'
            parts.append(
                f'<rect {box} fill="{_COLOURS[stage]}"><title>{stage} {spent:.2f} s</title></rect>'
            )
            x += spent * scale
        parts.append(f'<text x="{x + 6:.1f}" y="{y + 16}">{sum(seconds.values()):.1f} s</text>')
    for column, (stage, colour) in enumerate(_COLOURS.items()):
        x, y = 14 + 76 * column, height - 24
        parts.append(f'<rect x="{x}" y="{y}" width="12" height="12" fill="{colour}"/>')
        parts.append(f'<text x="{x + 16}" y="{y + 11}">{stage}</text>')
    frame = f'xmlns="http://www.w3.org/2000/svg" width="780" height="{height}"'
    return "\n".join([f'<svg {frame} font-family="sans-serif" font-size="12">', *parts, "</svg>\n"])
