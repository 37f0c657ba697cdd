"""Where? Meshes, their names and files, and fields on them."""
