"""What a twin is told: events, files, snapshots, arrivals and operating conditions."""
