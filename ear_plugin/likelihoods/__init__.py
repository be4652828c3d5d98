"""How observations relate to the latent surface: transforms, links and families."""
