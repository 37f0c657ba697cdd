"""The path, its verdict, its file and its pictures."""
