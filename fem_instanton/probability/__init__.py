"""How likely, and how often? Rate functions, prefactors and sampling."""
