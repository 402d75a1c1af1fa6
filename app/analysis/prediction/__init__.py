"""From a scenario to dates. `dates.predict` is the only way in; the other modules are its steps."""
