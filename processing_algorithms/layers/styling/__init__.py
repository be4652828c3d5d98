"""The styles, legends and animation of result layers."""
