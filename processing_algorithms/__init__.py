"""All that touches QGIS: the provider, the algorithms, and reading, writing and styling layers."""
