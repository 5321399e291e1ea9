"""Many scans at once: finding them, resuming, BIDS, Dask and the cohort's table."""
