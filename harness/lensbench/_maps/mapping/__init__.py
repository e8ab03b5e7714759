"""From a Catalogue or ShearMaps to a MassMap. No file formats."""
