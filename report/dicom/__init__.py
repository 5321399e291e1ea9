"""Results as DICOM objects that join the study of the source images."""

SEG_FORMS = ("binary", "deflated", "labelmap")  # how a Segmentation may be stored
