"""The domain types: the process model, orders, calendars, distributions, the event log and the live state."""
