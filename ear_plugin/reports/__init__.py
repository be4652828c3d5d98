"""Self-contained HTML reports, with their charts and maps."""
