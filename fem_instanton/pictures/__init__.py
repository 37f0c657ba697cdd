"""How are fields drawn? pyvista renders them, and matplotlib adds axes and colour bars."""
