"""Pictures of plain data, each drawn on the axes that it is given."""
