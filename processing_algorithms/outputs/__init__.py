"""Steps that algorithms share to declare their outputs and fill them from a fit."""
