"""Write results: the analysis file, its CF metadata, and the formats that are made from it."""
