"""From an instanton to a probability: rate functions, prefactors and sampling."""
