"""What a researcher would use otherwise. The package needs none of it."""
