"""Reading, writing, aligning and normalising scans."""
