"""How do ranks, errors, options and the compiler behave?"""
