"""The sample data that `ordertwin serve --demo` adds. `samples` lists it."""

DEMO_TWIN = "demo"
