"""From catalogues to mass maps."""
