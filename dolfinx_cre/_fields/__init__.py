"""The unknowns of an equilibration: tractions between cells, and stresses inside them."""
