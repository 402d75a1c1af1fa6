"""Why a model cannot be simulated: its validation, workflow soundness and endless loops."""
