"""Tables and queries, a module for each subject. Every query runs in its caller's transaction."""
