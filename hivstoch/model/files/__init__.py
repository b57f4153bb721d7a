"""Loading scenarios from TOML, SBML and result folders, and exporting them."""
