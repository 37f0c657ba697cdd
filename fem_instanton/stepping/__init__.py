"""How does one time scheme run forward and backward?"""
