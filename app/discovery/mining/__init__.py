"""Process mining: from an event log to the nodes and edges of a model."""
