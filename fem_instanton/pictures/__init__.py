"""Pictures: pyvista draws the fields, and matplotlib frames them with axes and colour bars."""
