"""Stock: what is on hand and on its way, which order gets it, and when it comes."""
