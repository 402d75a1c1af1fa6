"""Results that outlive their job: promises and adopted plans."""
