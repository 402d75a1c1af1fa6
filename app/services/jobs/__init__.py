"""Background jobs: how they are declared, submitted, attempted, split, recovered and repeated."""
