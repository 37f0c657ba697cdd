"""How does the system get from one attractor to another?"""
