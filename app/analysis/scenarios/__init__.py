"""From a model, a state and a list of changes to the scenario that an engine runs."""
