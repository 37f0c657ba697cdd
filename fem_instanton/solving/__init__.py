"""How is a problem carried over levels, restarts and memory to a verdict?"""
