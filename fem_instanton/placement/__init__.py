"""Which ranks hold a mesh, or take a task?"""
