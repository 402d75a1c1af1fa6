"""The promise desk's analyses: why a date, what expediting gives, and which promises are at stake."""
