"""What is the cheapest noise to one terminal condition, to a stated error?"""
