"""How is a form assembled, and a matrix scaled, factorised or searched for eigenvalues?"""
