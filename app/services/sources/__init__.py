"""Sources: the databases, OData services and folders that a twin follows by itself."""
