"""Choosing the T1-weighted series of a study.

Geometry and sequence parameters decide. Names are typed by people and erased by anonymisers, so
they only fill in what the parameters leave open. docs/dicom-input.md states the rules.
"""

from __future__ import annotations

import enum
import logging
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

from ...core.errors import InputError
from .dicom_frames import Frame
from .dicom_stacks import Stack, all_frames, grouped, is_usable, main_stack, split_echoes

_log = logging.getLogger(__name__)


def _words(pattern: str) -> re.Pattern[str]:
    return re.compile(f"(?<![a-z])(?:{pattern})(?![a-z])", re.IGNORECASE)


_T1_NAME = re.compile(
    r"(?:(?<![a-z])[sec]?|3d)t1(?![0-9])|mp[-_ ]?2?_?rage|spgr|bravo|tfl_?3d|tfe|mdeft",
    re.IGNORECASE,
)
_OTHER_CONTRAST_NAME = re.compile(
    r"(?:(?<![a-z])[sec]?|3d)t2|flair|(?<![a-z])(?:pdw?|mtw|stir|dir)(?![a-z])", re.IGNORECASE
)
# Scans that have T1 weighting, or its timing, but do not show the brain's anatomy.
_NOT_ANATOMY_NAME = _words(
    r"\w*scout\w*|\w*survey|locali[sz]er\w*|loc|calibration|cal|(?:t[12]|b[01])_?mapping|inv[12]"
    r"|(?:s?3d)?tof|mr[av]|angio\w*|swi|swan|ciss|fiesta|dwi|dti|adc|bold|fmri|asl|fgatir|wmn"
    r"|(?:field)?maps?|sub(?![-_]?\d)|subtraction|setter"
)
_CONTRAST_AGENT_NAME = _words(r"post(?:gad|contrast)?|gd|gado?|km|mdc|ce|c\+|(?<=\+) ?c")
_WITHOUT_AGENT = _words(r"pre|no|non|none|without|w/?o|ohne|sans|native?")
_OTHER_CONTRASTS = {
    "T2", "T2_STAR", "PROTON_DENSITY", "DIFFUSION", "PERFUSION", "FLOW_ENCODED", "STIR", "TOF",
}  # fmt: skip
_THIN_MM = 2.05
_SIMILAR_SIZE = 1.15  # voxels whose longest sides differ by a smaller factor count as equal


class T1(enum.IntEnum):
    """Whether a header describes a T1-weighted scan."""

    NO = 0
    UNKNOWN = 1
    YES = 2


def _by_parameters(frame: Frame) -> T1:
    """Judge by modality, kind of sequence and timing. Times are in ms."""
    sequence = {*frame.words("ScanningSequence"), *frame.words("EchoPulseSequence")}
    if (
        frame.text("Modality") not in ("MR", "OT", "")
        or "EP" in sequence
        or {"DIFFUSION", "PERFUSION", "ANGIO", "MOSAIC"}.intersection(frame.image_type)
        or "YES" in map(frame.text, ("EchoPlanarPulseSequence", "TimeOfFlightContrast"))
        or frame.text("AngioFlag") == "Y"
    ):
        return T1.NO
    echo, repetition = frame.echo[0], frame.number("RepetitionTime")
    inversion, flip = frame.number("InversionTimes", "InversionTime"), frame.number("FlipAngle")
    gradient_echo = bool(sequence & {"GR", "GRADIENT"})
    if echo > (12 if gradient_echo else 40) or inversion > 1600:  # T2*, T2 or FLAIR
        return T1.NO
    if 0 < repetition < 10 and flip >= 35:  # balanced steady state, in which fluid is bright
        return T1.NO
    if echo and repetition:
        # With a long repetition, only an inversion gives T1 weighting. An echo within 6 ms marks
        # an MPRAGE whose inversion time is not stated.
        return T1.YES if repetition <= 1000 or inversion >= 300 or echo < 6 else T1.NO
    contrast = frame.text("AcquisitionContrast")
    return T1.YES if contrast == "T1" else T1.NO if contrast in _OTHER_CONTRASTS else T1.UNKNOWN


@dataclass(frozen=True, eq=False)
class Candidate:
    """A series, as the first frame of each of its files."""

    files: Sequence[Frame]

    @cached_property
    def frames(self) -> list[Frame]:
        return all_frames(self.files)

    @cached_property
    def stack(self) -> Stack | None:
        return main_stack(self.frames)

    @cached_property
    def typical(self) -> Frame:
        """A frame of the commonest kind, from the first echo, found without sorting the series."""
        kinds = grouped(self.files, lambda file: (file.size, file.image_type)).values()
        commonest = max(kinds, key=lambda files: sum(file.frames_in_file for file in files))
        return min(commonest, key=lambda file: file.echo)

    @property
    def uid(self) -> str:
        return self.typical.text("SeriesInstanceUID")

    @property
    def number(self) -> str:
        return self.typical.text("SeriesNumber")

    @property
    def title(self) -> str:
        return self.typical.text("SeriesDescription", "ProtocolName")

    @cached_property
    def t1(self) -> T1:
        """What the parameters and the names say together."""
        stated = _by_parameters(self.typical)
        if stated is T1.NO or _NOT_ANATOMY_NAME.search(self.title):
            return T1.NO
        names = f"{self.title} {self.typical.text('SequenceName', 'PulseSequenceName')}"
        if _OTHER_CONTRAST_NAME.search(self.title):  # but "T1 FLAIR" is T1-weighted
            agreeing = (stated is T1.YES) + bool(_T1_NAME.search(self.title))
            return (T1.NO, T1.UNKNOWN, T1.YES)[agreeing]
        if stated is T1.YES or _T1_NAME.search(names):
            return T1.YES
        return T1.NO if self.is_derived else T1.UNKNOWN

    @property
    def is_derived(self) -> bool:
        return self.typical.image_type[:1] == ("DERIVED",)

    @property
    def has_contrast_agent(self) -> bool:
        agent = self.typical.text("ContrastBolusAgent")
        if re.search("[a-z]", agent, re.IGNORECASE) and not _WITHOUT_AGENT.search(agent):
            return True
        named = _CONTRAST_AGENT_NAME.search(self.title) and not _WITHOUT_AGENT.search(self.title)
        return bool(named) or self.typical.number("ContrastBolusVolume") > 0

    def __str__(self) -> str:
        slices = sum(file.frames_in_file for file in self.files)
        return f"{self.number or '?'} ({self.title!r}, {slices} slices)"


def usable_t1_series(found: Sequence[Candidate]) -> list[Candidate]:
    """The series that are, or may be, T1-weighted anatomical scans."""
    usable = [one for one in found if one.t1 and one.stack and is_usable(one.stack)]
    for one in found:
        _log.debug("series %s: T1 %s, usable %s", one, one.t1.name.lower(), one in usable)
    return usable


def best_series(usable: Sequence[Candidate]) -> list[Candidate]:
    """The best of the usable series: one, or several that nothing tells apart."""
    stacks = {one: one.stack for one in usable if one.stack}
    sides = {one: float(stack.spacing.max()) for one, stack in stacks.items()}
    best = list(usable)
    preferences: list[Callable[[Candidate], bool]] = [
        lambda one: stacks[one].holds_brain,
        lambda one: sides[one] <= _THIN_MM,
        lambda one: one.t1 is T1.YES,
        lambda one: not one.has_contrast_agent,
        lambda one: not one.is_derived,
        lambda one: sides[one] < _SIMILAR_SIZE * min(sides[other] for other in best),
        lambda one: len(split_echoes(stacks[one])) == 1,  # the scanner's own mean of the echoes
        lambda one: "ND" not in one.typical.image_type and not one.title.endswith("_ND"),
        lambda one: "NORM" in one.typical.image_type,
    ]
    for preferred in preferences:
        best = [one for one in best if preferred(one)] or best
    return best


def choose_series(
    found: Sequence[Candidate], wanted: str | None
) -> tuple[Candidate, tuple[str, ...]]:
    """The series whose number, UID or description is ``wanted``, or else the best T1.

    Warnings say what was chosen for the user. If no one series fits, the error lists them all.
    """
    if wanted is not None:
        fitting = [one for one in found if wanted in (one.number, one.uid, one.title)]
        problem = f"{len(fitting)} series match {wanted!r}"
    elif len(found) == 1:
        doubt = f"the sequence parameters of series {found[0]} are not those of a T1-weighted scan"
        return found[0], (doubt,) if _by_parameters(found[0].typical) is T1.NO else ()
    else:
        fitting = usable_t1_series(found)
        identity = "PatientID", "PatientName", "StudyDate"
        if len({tuple(map(one.typical.text, identity)) for one in fitting}) > 1:
            problem = "it holds T1 series of more than one patient or day"
        else:
            fitting = best_series(fitting)
            problem = f"{len(fitting)} of its {len(found)} series look like a T1"
            problem += " of the same quality" if fitting else ""
    if len(fitting) == 1:
        return fitting[0], () if wanted is not None else (_announce(fitting[0], len(found)),)
    numbers = [one.number for one in found]
    listed = [f"{one} {one.uid}" if numbers.count(one.number) > 1 else str(one) for one in found]
    raise InputError(f"{problem}; choose one with --series: {', '.join(listed)}")


def _announce(chosen: Candidate, count: int) -> str:
    remark = ""
    if chosen.t1 is T1.UNKNOWN:
        remark = " for its geometry alone, since its header does not show the weighting"
    elif chosen.has_contrast_agent:
        remark = ", although it was acquired with a contrast agent"
    return f"of {count} series, {chosen} was taken as the T1{remark}; --series chooses another"
