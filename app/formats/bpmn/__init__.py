"""BPMN 2.0 to a model and back."""
