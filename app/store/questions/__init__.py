"""What outlives a question's job: promises and adopted plans."""
