"""Finding the DICOM images in a folder, an archive or one file, and grouping them into series."""

from __future__ import annotations

import logging
from collections import Counter, defaultdict
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path, PurePosixPath

from ...core.errors import InputError, require
from .archives import Member, members
from .dicom_frames import Frame
from .names import is_dicom, scan_suffix
from .streams import damaged, parsing

_log = logging.getLogger(__name__)
_NOT_SCANS = "SEG", "RTDOSE"  # modalities that have pixels
_WITHOUT_UID = ["PatientID", "StudyDate", "SeriesDescription"]  # what else identifies a series


@dataclass(frozen=True)
class BadFile:
    """A file that seems meant to be a DICOM image but is unusable, and its series UID if known."""

    name: str
    error: InputError
    series: str = ""

    def may_belong_to(self, files: Sequence[Frame]) -> bool:
        """Whether it is in their series, or, if that cannot be told, in one of their folders."""
        if self.series and self.series in {file.text("SeriesInstanceUID") for file in files}:
            return True
        folders = {PurePosixPath(file.file.name).parent for file in files}
        return not self.series and PurePosixPath(self.name).parent in folders


def find_series(path: Path, stack: ExitStack) -> tuple[list[list[Frame]], list[BadFile]]:
    """For each series, the first frame of each of its files; and the files that are unusable."""
    found = [_examine(member) for member in members(path, stack)]
    images = [one for one in found if isinstance(one, Frame)]
    bad = [one for one in found if isinstance(one, BadFile)]
    if not images and bad:
        raise bad[0].error
    if not images:
        raise InputError("it holds no DICOM images; for a folder of scans, use slantrt batch")
    return _group(images), bad


def _examine(member: Member) -> Frame | BadFile | None:
    """The first frame of an image file, or None for a file that is not meant to be an image."""
    name = PurePosixPath(member.name).name
    if name.startswith("._"):  # macOS metadata
        return None
    named_as_image = scan_suffix(Path(name)) == "dcm"
    expected = named_as_image or name[-1:].isdigit()
    try:
        with parsing(member.name), member.open() as file:
            if not is_dicom(start := file.read(132)):
                if named_as_image or (expected and len(start.strip(b"\0")) == 0):
                    raise InputError(f"{member.name} is empty or not DICOM; export it again")
                return None
            expected = True
            file.seek(0)
            pydicom = require("pydicom", "dicom", "DICOM")
            header = pydicom.dcmread(file, stop_before_pixels=True, force=True)
            syntax = header.file_meta.get("TransferSyntaxUID")
            # pydicom stops in front of the pixels, except in a deflated file.
            has_pixels = bool(file.read(1)) or (
                syntax == pydicom.uid.DeflatedExplicitVRLittleEndian and "BitsAllocated" in header
            )
            kind = header.get("SOPClassUID") or header.file_meta.get("MediaStorageSOPClassUID")
            class_name = getattr(kind, "name", "")
        frame = Frame(member, header)
        if "Raw Data" in class_name or frame.text("Modality") in _NOT_SCANS:
            return None
        if has_pixels and min(frame.size) > 0:
            return frame
        if len(header) and class_name and "Image Storage" not in class_name:
            _log.debug("%s is no image (%s)", member.name, class_name)
            return None
        # The UID is known to be whole only if the file goes on after it.
        series = frame.text("SeriesInstanceUID") if "SeriesNumber" in header else ""
        return BadFile(member.name, damaged("it has no pixels", member.name), series)
    except InputError as error:
        if type(error) is not InputError:  # pydicom is not installed
            raise
        return BadFile(member.name, error) if expected or "." not in name else None


def _group(images: list[Frame]) -> list[list[Frame]]:
    """Group by series UID and number.

    Some anonymisers give all series one UID, and others give each file a UID of its own. So the
    number counts too, and a UID that only one 2D image has does not.
    """
    uids = [image.text("SeriesInstanceUID") for image in images]
    counts = Counter(uids)
    series: dict[tuple[str, ...], list[Frame]] = defaultdict(list)
    for image, uid in zip(images, uids, strict=True):
        shared = uid and (counts[uid] > 1 or image.frames_in_file > 1)
        keywords = ["SeriesInstanceUID"] if shared else _WITHOUT_UID
        series[tuple(map(image.text, [*keywords, "SeriesNumber"]))].append(image)
    return list(series.values())
