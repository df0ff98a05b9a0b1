"""Write netCDF: the analysis file, its CF metadata, and lazy arrays in one pass."""
