"""What has no domain: errors, field types, compilation, random numbers, parallel map and statistics."""
