"""Whole-brain MRI segmentation in seconds."""
