"""How does the action change with a parameter?"""
