"""Steps that algorithms share to declare their inputs and turn them into arrays."""
