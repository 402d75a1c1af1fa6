"""Data ingestion and export: events, files, snapshots, arrivals and operating conditions."""
