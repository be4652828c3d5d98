"""From values on polygons to cells and to other polygons, so that the estimates add up to them."""
