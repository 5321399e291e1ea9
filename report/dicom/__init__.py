"""Results as DICOM objects that join the study of the source images."""
