"""From users' files to a Catalogue or ShearMaps. No science."""
